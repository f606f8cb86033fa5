"""Tells a state that runs away from one that was merely pushed."""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array

_DOUBLINGS = 4
_PATIENCE = 200
"""A state that has not doubled its distance within this many ticks has settled, if somewhere else."""
_STRETCH = 1.05
"""The most that the yardstick of distance grows by in a tick."""


@dataclass
class Runaway:
    """Counts successive doublings of the distance from the target. One jump, however far, is one doubling."""

    usual: float
    """The distance that ordinary noise may reach."""
    level: float = 0.0
    doublings: int = 0
    quiet: int = 0

    def watch(self, distance: float) -> bool:
        """True on each doubling from the fourth on."""
        if distance > 2 * self.level and distance > self.usual:
            self.level, self.doublings, self.quiet = distance, self.doublings + 1, 0
            return self.doublings >= _DOUBLINGS
        if self.level:
            self.quiet += 1
            if distance < self.level / 4 or self.quiet > _PATIENCE:
                self.settle(distance)
        return False

    def settle(self, distance: float) -> None:
        """Count afresh from here."""
        self.level, self.doublings, self.quiet = distance if distance > self.usual else 0.0, 0, 0

    def yardstick(self, old: Array, new: Array, ticks: int) -> Array:
        """The spread to measure distance in, given the last one and that of the data so many ticks later.

        A state that runs away inflates the spread of the data; its distance must not shrink for that.
        """
        return old if self.doublings else np.minimum(new, old * _STRETCH ** min(ticks, 1000))
