"""Signals with gaps: the stretches between them, and the last reading before each."""

from itertools import pairwise

import numpy as np

from dapctl.arrays import Array, Indices, Mask


def stretches(known: Mask) -> list[slice]:
    """The runs of consecutive entries that are true."""
    edges = np.flatnonzero(np.diff(known, prepend=False, append=False)).tolist()
    return [slice(start, end) for start, end in pairwise(edges)][::2]


def window_starts(ticks: Array, length: int) -> Indices:
    """The first rows of all windows of `length` rows that hold no gap."""
    gaps = np.concatenate([[0], np.cumsum(np.isnan(ticks).any(1))])
    return np.flatnonzero(gaps[length:] == gaps[:-length])


def latest(xs: Array) -> Array:
    """The last reading in place of each that is missing."""
    rows = np.maximum.accumulate(np.where(np.isnan(xs), 0, np.arange(len(xs))[:, None]))
    return np.take_along_axis(xs, rows, axis=0)
