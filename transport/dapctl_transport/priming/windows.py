"""Runs of consecutive ticks in a recording."""

import numpy as np
from numpy.typing import NDArray

from dapctl.arrays import Array


def window_starts(xs: Array, length: int, most: int) -> NDArray[np.intp]:
    """The first rows of at most `most` evenly spread windows of `length` rows that hold no gap."""
    gaps = np.concatenate([[0], np.cumsum(np.isnan(xs[:, 0]))])
    starts = np.flatnonzero(gaps[length:] == gaps[:-length])
    return starts[np.linspace(0, len(starts) - 1, most).astype(int)] if len(starts) > most else starts
