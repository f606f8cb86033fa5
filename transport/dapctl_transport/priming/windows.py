"""Runs of consecutive ticks in a recording."""

import numpy as np

from dapctl.arrays import Array, Indices


def window_starts(ticks: Array, length: int) -> Indices:
    """The first rows of all windows of `length` rows that hold no gap."""
    gaps = np.concatenate([[0], np.cumsum(np.isnan(ticks).any(1))])
    return np.flatnonzero(gaps[length:] == gaps[:-length])


def latest(xs: Array) -> Array:
    """The last reading in place of each that is missing."""
    rows = np.maximum.accumulate(np.where(np.isnan(xs), 0, np.arange(len(xs))[:, None]))
    return np.take_along_axis(xs, rows, axis=0)
