"""The response to one input: a dead time and two lags. Times are in ticks, and need not be whole."""

import math
from typing import NamedTuple

import numpy as np

from dapctl.arrays import Array
from dapctl.practical.filters import recursion


class Path(NamedTuple):
    slow: float
    fast: float
    dead_time: float

    def responses(self, drive: Array) -> Array:
        """From rest, in two columns: the response with a gain of 1, and what a zero would add to it."""
        ticks = np.arange(len(drive))
        late = np.interp(ticks - self.dead_time, np.arange(len(drive) + 1), np.append(0.0, drive))
        quick = _lag(late, self.fast)
        whole = _lag(quick, self.slow)
        return np.column_stack([whole, quick - whole])


def _lag(signal: Array, ticks: float) -> Array:
    return recursion([math.exp(-1 / ticks)], -math.expm1(-1 / ticks) * signal)
