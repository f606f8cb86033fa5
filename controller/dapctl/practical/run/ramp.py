"""Setpoints that ramp, though no schedule says so. Feedback alone would trail them by its dead time and more."""

from dataclasses import dataclass
from typing import Self

from dapctl.arrays import Vector

CHANGES = 3
LONGEST_PAUSE = 32
"""Ticks between two changes of a ramp. Rarer ones are steps."""


@dataclass
class Ramp:
    """A setpoint is expected to go on at the least of the rates of its last changes, less their spread.

    So a step or noise has no slope, and a ramp may come in stairs.
    """

    setpoint: Vector
    rates: list[Vector]
    ages: list[int]
    """Ticks since each one's last change."""
    intervals: list[int]
    """And before that."""

    @classmethod
    def at(cls, setpoint: Vector) -> Self:
        size = len(setpoint)
        return cls(setpoint, [[0.0] * CHANGES for _ in setpoint], [LONGEST_PAUSE + 1] * size, [0] * size)

    def after(self, setpoint: Vector, elapsed: int) -> Self | None:
        """None once every setpoint has been still for long."""
        rates, ages, intervals = (
            self.rates[:],
            [min(age + elapsed, LONGEST_PAUSE + 1) for age in self.ages],
            self.intervals[:],
        )
        for i, (new, old) in enumerate(zip(setpoint, self.setpoint, strict=True)):
            if new != old:
                rates[i] = [(new - old) / ages[i] * (ages[i] <= LONGEST_PAUSE), *rates[i][:-1]]
                ages[i], intervals[i] = 0, ages[i]
        return type(self)(setpoint, rates, ages, intervals) if min(ages) <= LONGEST_PAUSE else None

    @property
    def slopes(self) -> Vector | None:
        """None if they are all 0."""
        slopes = [
            max(2 * min(rates) - max(rates), min(2 * max(rates) - min(rates), 0.0))
            * (2 * age < 3 * interval - 1 and age <= LONGEST_PAUSE)
            for rates, age, interval in zip(self.rates, self.ages, self.intervals, strict=True)
        ]
        return slopes if any(slopes) else None
