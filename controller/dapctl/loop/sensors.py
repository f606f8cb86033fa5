"""What becomes of readings before anything acts on them: fault codes are dropped, and angles lose their jumps."""

import math
from operator import le, sub
from typing import Any

import numpy as np

from dapctl.arrays import Array, Tree, Vector
from dapctl.config.plant import PlantConfig
from dapctl.vectors import MISSING, checked_readings

IMPLAUSIBLE = 100.0
"""A jump of so many times the largest change so far is not believed until the reading moves again."""
EXPERIENCE = 3
"""Times that a sensor's largest change must have grown before it counts as known."""


def checked_disturbances(d: Any, count: int) -> Vector:
    """Left out, they are all missing."""
    return (
        [MISSING] * count
        if d is None
        else checked_readings(d, count, "d", "bad_disturbance", ", by plant.disturbances")
    )


class Sensors:
    """A fault code is a reading outside `x_valid`, or an implausible jump to a value that then stays as it is."""

    def __init__(self, plant: PlantConfig) -> None:
        self._plant = plant
        self._low, self._high = ([pair[end] for pair in plant.x_valid] for end in (0, 1))
        self.wraps = any(plant.x_wrap)
        self._plain = not self.wraps and all(map(math.isinf, self._low + self._high))
        self._largest, self._records = [0.0] * plant.states, [0] * plant.states
        self._disturbances = [MISSING] * plant.disturbances
        self._waits = [[0, 0]] * plant.disturbances
        """For each disturbance, the steps since its last reading, and those between its last two."""
        self.blind = False
        """The reading of a disturbance is overdue."""
        self.restart()

    def restart(self) -> None:
        nothing = [MISSING] * self._plant.states
        self.valid = nothing
        """This tick's readings within `x_valid`."""
        self.trusted = nothing
        """What the base policy acts on: each sensor's last plausible reading, unless that is over `x_timeout` old."""
        self._last, self._suspect = nothing, nothing
        self._ages = [0] * self._plant.states
        self._ordinary = False

    def take(self, x: Vector, elapsed: int) -> Vector:
        """The readings to learn from. `elapsed` is the ticks since the last ones, or 0 if not known."""
        if self._ordinary and all(map(le, map(abs, map(sub, x, self._last)), self._largest)):
            self.valid = self.trusted = self._last = x
            return x
        self.valid = self._within(x)
        readings, last, suspect = [MISSING] * len(x), self._last[:], self._suspect[:]
        for i, value in enumerate(self.valid):
            self._ages[i] += elapsed or 1
            if value != value or value == suspect[i]:
                continue
            readings[i] = self._unwrapped(value, i, last[i])
            jump = abs(readings[i] - last[i])
            if elapsed and suspect[i] != suspect[i] and self._implausible(i, jump):
                suspect[i] = value
                continue
            if elapsed and jump > self._largest[i] and suspect[i] != suspect[i]:
                self._largest[i], self._records[i] = jump, self._records[i] + 1
            last[i], suspect[i], self._ages[i] = readings[i], MISSING, 0
        self._last, self._suspect = last, suspect
        timeout = self._plant.x_timeout
        self.trusted = [value if age <= timeout else MISSING for value, age in zip(last, self._ages, strict=True)]
        self._ordinary = self._plain and not any(self._ages)
        return readings

    def screen(self, x: Vector) -> Vector:
        """What `trusted` would be after these readings. Changes nothing."""
        return [
            trusted if value != value or self._implausible(i, abs(self._unwrapped(value, i, last) - last)) else value
            for i, (value, last, trusted) in enumerate(zip(self._within(x), self._last, self.trusted, strict=True))
        ]

    def nearest(self, setpoint: Vector) -> Vector:
        """The setpoint, with each angle moved by whole turns to lie nearest to its reading."""
        if not self.wraps:
            return setpoint
        return [
            self._unwrapped(value, i, last) for i, (value, last) in enumerate(zip(setpoint, self._last, strict=True))
        ]

    def hold(self, d: Vector) -> Vector:
        """The measured disturbances, with its last value for each that is missing."""
        self._disturbances = [new if new == new else old for new, old in zip(d, self._disturbances, strict=True)]
        for i, value in enumerate(d):
            age = self._waits[i][0] + 1
            self._waits[i] = [0, age] if value == value else [age, self._waits[i][1]]
        self.blind = any(age > 2 * usual + 2 for age, usual in self._waits)
        return self._disturbances

    def recorded(self, xs: Array) -> Array:
        """The same for a recording, a tick a row."""
        xs = np.where((xs >= self._low) & (xs <= self._high), xs, np.nan)
        for column, span in zip(xs.T, self._plant.x_wrap, strict=True):
            if span:
                seen = np.isfinite(column)
                column[seen] = np.unwrap(column[seen], period=span)
        return xs

    def state(self) -> Tree:
        return {
            "last": self._last,
            "trusted": self.trusted,
            "suspect": self._suspect,
            "ages": self._ages[:],
            "largest": self._largest[:],
            "records": self._records[:],
            "disturbances": self._disturbances,
            "waits": self._waits[:],
        }

    def restore(self, state: Tree) -> None:
        self._last, self.trusted, self._suspect = state["last"], state["trusted"], state["suspect"]
        self._ages, self._largest, self._records = state["ages"][:], state["largest"][:], state["records"][:]
        self._disturbances, self._waits, self._ordinary = state["disturbances"], state["waits"][:], False

    def _within(self, x: Vector) -> Vector:
        return [
            value if low <= value <= high else MISSING
            for value, low, high in zip(x, self._low, self._high, strict=True)
        ]

    def _implausible(self, i: int, jump: float) -> bool:
        return self._records[i] >= EXPERIENCE and jump > IMPLAUSIBLE * self._largest[i]

    def _unwrapped(self, value: float, i: int, near: float) -> float:
        span = self._plant.x_wrap[i]
        near = near if near == near else self._plant.setpoint[i]
        return value + span * round((near - value) / span) if span else value
