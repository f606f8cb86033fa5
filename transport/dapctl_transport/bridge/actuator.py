"""The last gate before the device: hard limits, the device's units and its number types."""

import math
from collections.abc import Sequence

import numpy as np

from dapctl.arrays import Vector
from dapctl.config.plant import PlantConfig
from dapctl.errors import ConfigError
from dapctl.loop.limits import Limits
from dapctl.vectors import HUGE
from dapctl_transport.bridge.settings import BridgeSettings, Scale

_SLACK = 1e-9
"""In counts of an integer register: 0.3 / 0.1 must pass for 3."""

Range = tuple[float, float]


class Actuator:
    """Knows what the actuator is doing, and what may be written to it next."""

    def __init__(self, settings: BridgeSettings, plant: PlantConfig) -> None:
        self._plant = plant
        self._limits = Limits(plant)
        self.scale = Scale("u", settings, plant)
        self.u_stop = plant.u_rest if settings.u_stop is None else settings.vector("u_stop", plant)
        if self._limits.level(self.u_stop) != self.u_stop:
            raise ConfigError(f"bridge.u_stop: is {self.u_stop}; expected it within plant.u_min and plant.u_max")
        self._levels = self._device_ranges(plant.u_min, plant.u_max)
        self._types = ["float64"] * plant.inputs
        self.applied = plant.u_rest
        self._doubtful: list[Vector] = []

    def use_types(self, types: Sequence[str]) -> None:
        """Round to these numpy types from now on. Raises ConfigError if that cannot keep to the limits."""
        for i, (name, level, rate) in enumerate(zip(types, self._levels, self._plant.u_rate, strict=True)):
            if not _within(_neighbours(min(max(0.0, level[0]), level[1]), name), level, name):
                raise ConfigError(f"bridge: no {name} value of u[{i}] lies within its limits; check u_scale, u_offset")
            if "int" in name and (count := abs(self.scale.factors[i])) > rate * (1 + _SLACK):
                raise ConfigError(f"plant.u_rate[{i}] is {rate:g}, but one count of the device's {name} is {count:g}")
        self._types = list(types)

    def command(self, u: Vector) -> Vector:
        """The device's numbers nearest to u that may follow the applied action. Rounding breaks no limit."""
        low, high, wanted = (self._limited(v) for v in ([-HUGE] * len(u), [HUGE] * len(u), u))
        channels = zip(
            self.scale.to_device(wanted), self._device_ranges(low, high), self._levels, self._types, strict=True
        )
        raw = []
        for value, window, level, name in channels:
            near = _neighbours(value, name)
            raw.append((_within(near, window, name) or _within(near, level, name))[0])
        return raw

    @property
    def in_doubt(self) -> bool:
        return bool(self._doubtful)

    def moves_for(self, u: Vector) -> bool:
        """Whether a command toward u could change anything."""
        outside = self._limits.level(self.applied) != self.applied
        return self.in_doubt or outside or self.command(u) != self.command(self.applied)

    def written(self, raw: Vector, confirmed: bool) -> None:
        """A write without a confirmation may have arrived or not; the next command must suit both cases."""
        u = self._limits.level(self.scale.to_plant(raw))
        if confirmed:
            self.observe(u)
        else:
            known = [u, *self._doubtful]
            self._doubtful = [np.min(known, axis=0).tolist(), np.max(known, axis=0).tolist()]

    def observe(self, applied: Vector) -> None:
        self.applied, self._doubtful = applied, []

    def _limited(self, u: Vector) -> Vector:
        for previous in *self._doubtful, self.applied:
            u = self._limits.apply(u, previous)
        return u

    def _device_ranges(self, low: Vector, high: Vector) -> list[Range]:
        ends = zip(self.scale.to_device(low), self.scale.to_device(high), strict=True)
        return [(min(pair), max(pair)) for pair in ends]


def _neighbours(value: float, type_name: str) -> Vector:
    """The values of this type on either side of `value`, nearest first."""
    if "int" in type_name:
        span = np.iinfo(type_name)
        # Above 2^53 a float may round up, past the type's range.
        value = min(max(value, span.min), span.max, 2**53)
        near = [float(math.floor(value)), float(math.ceil(value))]
    elif type_name == "float32":
        top = np.finfo(np.float32).max
        nearest = np.float32(min(max(value, -float(top)), float(top)))
        near = [float(nearest), float(np.nextafter(nearest, -top)), float(np.nextafter(nearest, top))]
    else:
        near = [value]
    return sorted(near, key=lambda candidate: abs(candidate - value))


def _within(values: Vector, bounds: Range, type_name: str) -> Vector:
    slack = _SLACK if "int" in type_name else 0.0
    return [value for value in values if bounds[0] - slack <= value <= bounds[1] + slack]
