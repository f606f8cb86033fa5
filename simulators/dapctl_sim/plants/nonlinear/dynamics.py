"""What a nonlinear process must provide to be simulated."""

from abc import ABC, abstractmethod

import numpy as np

from dapctl.arrays import Array


class Dynamics(ABC):
    """Copies of the plant have a place along the first axis of u and x, and along the last axis of all else."""

    @abstractmethod
    def at_rest(self, each: tuple[int, ...]) -> tuple[Array, Array]:
        """The hidden state, and what is in transit: a row for each tick of the longest dead time, oldest first."""

    @abstractmethod
    def outputs(self, hidden: Array) -> Array:
        """The true x."""

    @abstractmethod
    def advance(self, hidden: Array, line: Array, u: Array, load: Array, d: Array) -> Array:
        """The next hidden state. `line` is what is in transit, and one more row, into which this tick writes."""

    def sensed(self, x: Array, noise: Array) -> Array:
        return x + noise


def delayed(line: Array, ticks: Array | float) -> Array:
    """The line as it was `ticks` before its last row, interpolated. Each copy may have a dead time of its own."""
    place = np.maximum(len(line) - 1 - ticks, 0)
    newer = np.ceil(place).astype(int)
    if np.ndim(place):
        copies = np.arange(len(place))
        old, new = line[newer - 1, ..., copies].T, line[newer, ..., copies].T
    else:
        old, new = line[newer - 1], line[newer]
    between: Array = new + (newer - place) * (old - new)
    return between
