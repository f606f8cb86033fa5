"""Sensors that measure less often than they are read, and repeat their last value in between.

Taken as fresh, the repeats would show a plant that stands still and then leaps. So they count as missing. A value may
also really stay the same, so every so many repeats one counts again. That number is the sensor's *patience*.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dapctl.arrays import Array, Mask

_FEWEST_PAUSES = 3
_LONGEST_PAUSE = 64


def patiences(x: Array) -> Array | None:
    """Of each sensor, from its column of readings. None if every reading is fresh."""
    found = np.array([float(_patience(column)) for column in x.T])
    return found if found.max() > 1 else None


def _patience(readings: Array) -> int:
    """Twice a long pause from one measurement to the next, in readings; or 1 if each reading is fresh.

    A coarse sensor repeats itself too. But when it leaps by more than its resolution, it does so tick after tick.
    """
    steps = np.abs(np.diff(readings[np.isfinite(readings)]))
    changes = np.flatnonzero(steps)
    if len(changes) in (0, len(steps)):
        return 1
    leaps, pauses = steps[changes] > 1.5 * steps[changes].min(), np.diff(changes)
    pauses = pauses[leaps[:-1] & leaps[1:] & (pauses <= _LONGEST_PAUSE)]
    if np.count_nonzero(pauses > 1) < max(_FEWEST_PAUSES, len(pauses) / 2):
        return 1
    return round(2 * float(np.quantile(pauses, 0.9)))


def stale(readings: Array) -> Mask:
    """Which of one sensor's readings are mere repeats. None of them is missing."""
    places = np.arange(len(readings))
    counts = places - np.maximum.accumulate(np.where(np.diff(readings, prepend=np.nan) != 0, places, 0))
    repeats: Mask = counts % _patience(readings) > 0
    return repeats


@dataclass(frozen=True)
class Repeats:
    """The same from tick to tick, for all sensors."""

    last: Array
    counts: Array
    """Of the repeats since the reading that last counted."""

    @classmethod
    def at(cls, x: Array) -> Self:
        return cls(x, np.zeros(len(x)))

    def after(self, x: Array, patience: Array) -> Self:
        missing = np.isnan(x)
        counts = np.where(x == self.last, (self.counts + 1) % patience, self.counts * missing)
        return type(self)(np.where(missing, self.last, x), counts)
