"""How each sensor's reading repeats itself. A coarse or slow sensor does so often, and is not frozen for that."""

import numpy as np

from dapctl.arrays import Array
from dapctl_transport.gaps import latest

_FADE = 0.97
"""The weight of a change of the reading, over that of the next."""
_MEMORY = 0.995
"""What each change leaves of the longest run."""
_JITTER = 1.5
"""In steps of the sensor's resolution: a turn by more is noise, and not the flicker of a last digit."""


class Repeats:
    """Each array has an entry for each sensor."""

    def __init__(self, sensors: int) -> None:
        self.value, self._change = np.full((2, sensors), np.nan)
        self.run = np.zeros(sensors)
        """Steps from the last change to the last reading."""
        self.unread = np.zeros(sensors)
        """Steps since the last reading."""
        self.longest = np.zeros(sensors)
        """Of the runs that have ended lately, with the step that ended them; 0 if the reading has never changed."""
        self.resolution = np.full(sensors, np.inf)
        """The least change."""
        self.jitter = np.zeros(sensors)
        """The share of the last changes that were noise."""

    def take(self, readings: Array) -> None:
        """NaN is a missing reading."""
        held, steps = latest(np.vstack([self.value, readings])), np.arange(1.0, len(readings) + 1)[:, None]
        changes = np.diff(held, axis=0)
        changed = np.abs(changes) > 0
        self.resolution = np.minimum(self.resolution, np.where(changed, np.abs(changes), np.inf).min(0))

        starts = np.maximum.accumulate(np.vstack([-self.run - self.unread, np.where(changed, steps, -np.inf)]))
        later = changed[::-1].cumsum(0)[::-1] - changed
        ended = (np.diff(starts, axis=0) * _MEMORY**later).max(0)
        self.longest = np.maximum(self.longest * _MEMORY ** changed.sum(0), ended)
        read = np.maximum(-self.unread, np.where(np.isnan(readings), -np.inf, steps).max(0))
        self.run, self.unread = np.where(np.isnan(held[-1]), 0, read - starts[-1]), len(readings) - read

        moves = latest(np.vstack([self._change, np.where(changed, changes, np.nan)]))
        turned = changed & (np.sign(changes) == -np.sign(moves[:-1]))
        noise = turned & (np.abs(changes) > _JITTER * self.resolution) & (np.abs(changes) > 1e-9 * np.abs(held[1:]))
        self.jitter = self.jitter * _FADE ** changed.sum(0) + (1 - _FADE) * (noise * _FADE**later).sum(0)
        self.value, self._change = held[-1].copy(), moves[-1].copy()
