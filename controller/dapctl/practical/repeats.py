"""Sensors that measure less often than they are read, and hold their last value in between.

Taken as fresh, the repeats would show a plant that stands still and then leaps. So they count as missing. A value may
also really stay the same, so every so many repeats one counts again. That number is the sensor's *patience*. Where
noise is added after the hold, as by an analogue input, a repeat is any change within a *tolerance*.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dapctl.arrays import Array, Mask

_FEWEST_PAUSES = 3
_LONGEST_PAUSE = 64
_NOISE = 6.0
"""Median changes that noise does not exceed: four standard deviations."""


def holds(x: Array) -> Array | None:
    """(patience, tolerance) of each sensor, from its column of readings. None if every reading is fresh."""
    found = np.transpose([_hold(column[np.isfinite(column)]) for column in x.T]).astype(float)
    return found if found[0].max() > 1 else None


def _hold(readings: Array) -> tuple[int, float]:
    steps = np.abs(np.diff(readings))
    if not steps.any():
        return 1, 0.0
    return (_exact_patience(steps), 0.0) if np.median(steps) == 0 else _noisy_hold(readings, steps)


def _exact_patience(steps: Array) -> int:
    """Twice a long pause from one measurement to the next.

    A coarse sensor repeats itself too. But when it leaps by more than its resolution, it does so tick after tick.
    """
    changes = np.flatnonzero(steps)
    leaps, pauses = steps[changes] > 1.5 * steps[changes].min(), np.diff(changes)
    pauses = pauses[leaps[:-1] & leaps[1:] & (pauses <= _LONGEST_PAUSE)]
    if np.count_nonzero(pauses > 1) < max(_FEWEST_PAUSES, len(pauses) / 2):
        return 1
    return round(2 * float(np.quantile(pauses, 0.9)))


def _noisy_hold(readings: Array, steps: Array) -> tuple[int, float]:
    """Most leaps out of the noise come at one pace, and between them the reading goes nowhere."""
    tolerance = _NOISE * float(np.median(steps))
    leaps = np.flatnonzero(steps > tolerance)
    pauses, drifts = np.diff(leaps), np.abs(readings[leaps[1:]] - readings[leaps[:-1] + 1])
    pauses, drifts = pauses[near := pauses <= _LONGEST_PAUSE], drifts[near]
    if len(pauses) >= _FEWEST_PAUSES and (pace := int(np.quantile(pauses, 0.3))) > 2:
        regular = (np.abs(pauses - pace) <= 1) & (drifts < tolerance)
        if regular.sum() >= max(_FEWEST_PAUSES, len(pauses) / 3):
            return int(pauses[regular].max()), tolerance
    return (_exact_patience(steps) if not steps.all() else 1), 0.0


def stale(readings: Array) -> Mask:
    """Which of one sensor's readings are mere repeats. None of them is missing."""
    places, (patience, tolerance) = np.arange(len(readings)), _hold(readings)
    repeated = np.abs(np.diff(readings, prepend=np.nan)) <= tolerance
    repeats: Mask = (places - np.maximum.accumulate(np.where(repeated, 0, places))) % patience > 0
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

    def after(self, x: Array, holds: Array) -> Self:
        missing, (patience, tolerance) = np.isnan(x), holds
        counts = np.where(np.abs(x - self.last) <= tolerance, (self.counts + 1) % patience, self.counts * missing)
        return type(self)(np.where(missing, self.last, x), counts)
