"""The last gate before the device: hard limits, dwell, the device's units and its number types."""

from collections.abc import Collection, Sequence

from dapctl.arrays import Vector
from dapctl.config.plant import PlantConfig
from dapctl.errors import ConfigError
from dapctl.loop.dwell import Dwell
from dapctl.loop.limits import Limits
from dapctl.vectors import HUGE
from dapctl_transport.bridge.disobedience import Disobedience
from dapctl_transport.bridge.number_types import SLACK, Range, is_whole, neighbours, within
from dapctl_transport.bridge.settings import BridgeSettings, Scale
from dapctl_transport.bridge.stays import Stays


class Actuator:
    """Knows what the actuator is doing, and what may be written to it next."""

    def __init__(self, settings: BridgeSettings, plant: PlantConfig) -> None:
        self.scale = Scale("u", settings, plant)
        self._wanted_stop = wanted = None if settings.u_stop is None else settings.vector("u_stop", plant)
        self._types = ["float64"] * plant.inputs
        self._stays = Stays(plant)
        self.reconfigure(plant)
        if wanted and self._limits.level(wanted) != wanted:
            raise ConfigError(f"bridge.u_stop: is {wanted}; expected it within plant.u_min and plant.u_max")
        if self.stop_moved:
            raise ConfigError(f"bridge.u_stop: is {wanted}; expected one of plant.u_levels, such as {self.u_stop}")
        self.applied = plant.u_rest
        self._unconfirmed: dict[int, Range] = {}
        """For each input in doubt, the least and the greatest command that may have arrived."""
        self.commands: list[float | None] = [None] * plant.inputs
        """The last that were attempted, while the bridge is in charge."""
        self.deaf: dict[int, Disobedience] = {}
        """The inputs that do not obey. Their commands count as unconfirmed, so none is a jump when they do again."""
        self._displaced: set[int] = set()

    def reconfigure(self, plant: PlantConfig) -> None:
        """New limits, for u_stop too. Raises ConfigError, and takes only the dwell, if the types cannot keep them."""
        self._stays.reconfigure(plant)
        self._check(self._types, plant)
        self._plant, self._limits = plant, Limits(plant)
        self._levels = self._device_ranges(plant.u_min, plant.u_max)
        self.u_stop = Dwell(plant).apply(self._limits.level(self._wanted_stop or plant.u_rest))

    @property
    def stop_moved(self) -> bool:
        """The limits do not allow `bridge.u_stop`."""
        return self._wanted_stop not in (None, self.u_stop)

    def use_types(self, types: Sequence[str]) -> None:
        """Round to these number types from now on. Raises ConfigError if that cannot keep to the limits."""
        self._check(types, self._plant)
        self._types = list(types)

    def command(self, u: Vector) -> Vector:
        """The device's numbers nearest to u that may follow the applied action. Rounding breaks no limit."""
        low, high, wanted = (self._limited(v) for v in ([-HUGE] * len(u), [HUGE] * len(u), u))
        channels = zip(
            self.scale.to_device(wanted), self._device_ranges(low, high), self._levels, self._types, strict=True
        )
        raw = []
        for value, window, level, name in channels:
            near = neighbours(value, name)
            raw.append((within(near, window, name) or within(near, level, name))[0])
        return raw

    def stop_command(self) -> Vector:
        """The device's numbers for u_stop, wherever the actuator is now."""
        channels = zip(self.scale.to_device(self.u_stop), self._levels, self._types, strict=True)
        return [within(neighbours(value, name), level, name)[0] for value, level, name in channels]

    def tick(self) -> list[float | None]:
        """Count a tick toward each dwell. Returns what was applied during it, as far as the commands tell."""
        self.note(1)
        displaced, self._displaced = self._displaced, set()
        for i in displaced:
            self._stays.restart(i)
        return [None if i in self._unconfirmed or i in displaced else value for i, value in enumerate(self.applied)]

    def note(self, elapsed: int) -> None:
        """The present action has held for this many ticks."""
        attempted = self.applied[:]
        for i in self._unconfirmed:
            attempted[i] = attempted[i] if (command := self.commands[i]) is None else command
        self._stays.note(self.applied, attempted, elapsed)

    def held(self, u: Vector) -> Vector:
        """u, with each relay at a level that its dwell allows."""
        return self._stays.apply(u)

    def moves_for(self, u: Vector) -> bool:
        """Whether a command toward u could change anything."""
        outside = self._limits.level(self.applied) != self.applied
        return bool(self._unconfirmed) or outside or self.command(u) != self.command(self.applied)

    def written(self, raw: Vector, unconfirmed: Collection[int] = ()) -> None:
        """A write without a confirmation may have arrived or not; the next command must suit both cases."""
        u = self._limits.level(self.scale.to_plant(raw))
        self.commands, unconfirmed = [*u], {*unconfirmed, *self.deaf}
        self.observe([None if i in unconfirmed else value for i, value in enumerate(u)])
        for i in unconfirmed:
            known = u[i], *self._unconfirmed.get(i, ())
            self._unconfirmed[i] = min(known), max(known)

    def stopped(self, inputs: Collection[int]) -> None:
        """Since the last tick, these may have been sent to u_stop by another hand. They go on from there."""
        self.observe([value if i in inputs else None for i, value in enumerate(self.u_stop)])
        self._displaced.update(inputs)
        self.note(0)

    def let_go(self) -> None:
        """No command of the bridge's is in force any more."""
        self.commands = [None] * len(self.commands)

    def observe(self, applied: Sequence[float | None]) -> None:
        """Where an entry is None, the input is taken to be where it was."""
        self.applied = [old if new is None else new for old, new in zip(self.applied, applied, strict=True)]
        self._unconfirmed = {i: span for i, span in self._unconfirmed.items() if applied[i] is None}

    def _check(self, types: Sequence[str], plant: PlantConfig) -> None:
        levels = self._device_ranges(plant.u_min, plant.u_max)
        for i, (name, level, rate) in enumerate(zip(types, levels, plant.u_rate, strict=True)):
            if not within(neighbours(min(max(0.0, level[0]), level[1]), name), level, name):
                signal = plant.u_signals[i].name
                raise ConfigError(
                    f"bridge: no {name} value of {signal} lies within its limits; check u_scale, u_offset"
                )
            if is_whole(name) and (count := abs(self.scale.factors[i])) > rate * (1 + SLACK):
                raise ConfigError(f"plant.u_rate[{i}] is {rate:g}, but one count of the device's {name} is {count:g}")

    def _limited(self, u: Vector) -> Vector:
        if self._unconfirmed:
            spans = [self._unconfirmed.get(i, (value, value)) for i, value in enumerate(self.applied)]
            for previous in zip(*spans, strict=True):
                u = self._limits.apply(u, list(previous))
        return self._limits.apply(u, self.applied)

    def _device_ranges(self, low: Vector, high: Vector) -> list[Range]:
        ends = zip(self.scale.to_device(low), self.scale.to_device(high), strict=True)
        return [(min(pair), max(pair)) for pair in ends]
