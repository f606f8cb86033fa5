"""The hard limits and the base policy: all that is needed to act safely without a model."""

import math
from operator import le, mul

from dapctl.arrays import Vector
from dapctl.config.plant import PlantConfig

_SLACK = {False: 0.1, True: 1.0}
"""How far beyond its limits, in shares of their range, an actuator's report is believed: in control, and in manual."""


class Limits:
    def __init__(self, plant: PlantConfig) -> None:
        self._plant = plant
        self._bounds = list(zip(plant.u_min, plant.u_max, plant.u_rate, strict=True))
        self._coarse = [j for j, low in enumerate(plant.u_min) if plant.u_step[j] or plant.u_min_on[j] != low]

    def apply(self, u: Vector, previous: Vector) -> Vector:
        """The nearest action to u that may follow `previous`. Level wins over rate; NaN counts as no move."""
        limited = []
        for value, last, (low, high, rate) in zip(u, previous, self._bounds):  # noqa: B905 (strict costs 0.3 µs)
            if not -rate < value - last < rate:
                value = _rate_limited(value, last, rate)
            limited.append(low if value < low else high if value > high else value)
        for j in self._coarse:
            limited[j] = self._playable(j, limited[j], u[j], previous[j])
        return limited

    def _playable(self, j: int, limited: float, wanted: float, last: float) -> float:
        """Outside the gap below `u_min_on`, which is crossed at any rate, and by no move below `u_step`."""
        (low, high, _), on = self._bounds[j], self._plant.u_min_on[j]
        if limited < on:
            return low if (wanted if wanted == wanted else last) < (low + on) / 2 else on
        return (
            last
            if abs(limited - last) < self._plant.u_step[j] and low < limited < high and on <= last <= high
            else limited
        )

    def credible(self, applied: Vector, commanded: Vector, *, manual: bool) -> Vector:
        """What an actuator reports, except where that is so far beyond its limits that it must be a fault.

        An entry that is MISSING stays so.
        """
        if all(map(le, self._plant.u_min, applied)) and all(map(le, applied, self._plant.u_max)):
            return applied
        return [
            last if max(min(low, last) - value, value - max(high, last)) > _SLACK[manual] * (high - low) > 0 else value
            for value, last, (low, high, _) in zip(applied, commanded, self._bounds, strict=True)
        ]

    def level(self, u: Vector) -> Vector:
        return [min(max(value, low), high) for value, (low, high, _) in zip(u, self._bounds, strict=True)]

    def base(self, x: Vector | None, setpoint: Vector) -> Vector:
        """u_rest + gain (x − setpoint), before the limits. A reading that is missing has no error.

        A setpoint beyond `x_min` or `x_max` counts as that limit.
        """
        if x is None:
            return self._plant.u_rest[:]
        setpoint = list(map(min, map(max, setpoint, self._plant.x_min), self._plant.x_max))
        error = [
            0.0 if value != value else math.remainder(value - target, span) if span else value - target
            for value, target, span in zip(x, setpoint, self._plant.x_wrap, strict=True)
        ]
        return [
            rest + sum(map(mul, row, error)) for rest, row in zip(self._plant.u_rest, self._plant.gain, strict=True)
        ]


def _rate_limited(value: float, last: float, rate: float) -> float:
    moved = last + math.copysign(rate, value - last)
    if math.isnan(value) or math.isinf(moved):
        return last
    return moved if abs(moved - last) <= rate else math.nextafter(moved, last)
