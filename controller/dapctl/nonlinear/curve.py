"""A characteristic, such as a valve's or a titration's."""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dapctl.arrays import Array, Indices, Vector

MATTERS = 0.3
"""The least difference between the logs of two gains or speeds that is worth making up for."""


@dataclass(frozen=True)
class Curve:
    """A rising function from a signal's `raw` value to the `straight` one, in which the plant is linear.

    It is straight between its knots, which span the range that has been seen, and goes on straight beyond them.
    """

    raw: Array
    straight: Array
    relative: bool = False
    """A reading's noise is in proportion to it, as on a gauge that spans decades. The knots are then geometric."""

    @classmethod
    def identity(cls, low: float, high: float, pieces: int = 1) -> Self:
        knots = np.linspace(low, high, pieces + 1)
        return cls(knots, knots)

    @cached_property
    def slopes(self) -> Array:
        slopes: Array = np.diff(self.straight) / np.diff(self.raw)
        return slopes

    @cached_property
    def inverse(self) -> "Curve":
        return Curve(self.straight, self.raw)

    def pieces(self, values: ArrayLike) -> Indices:
        return np.searchsorted(self.raw[1:-1], np.asarray(values), "right")

    def __call__(self, values: ArrayLike) -> Array:
        k = self.pieces(values)
        straight: Array = self.straight[k] + self.slopes[k] * np.subtract(values, self.raw[k])
        return straight

    def at(self, value: float) -> float:
        """The same for one number, many times faster."""
        raw, straight, slopes = self._lists
        k = bisect_right(raw, value, 1, len(slopes)) - 1
        return straight[k] + slopes[k] * (value - raw[k])

    def secant(self, value: float, reach: float) -> float:
        return (self.at(value + reach) - self.at(value - reach)) / (2 * reach)

    def log_noise(self, values: ArrayLike) -> Array:
        """Of straightened readings, up to a constant."""
        logs: Array = np.log(self.slopes)[self.pieces(values)]
        return logs + np.log(np.maximum(values, self.raw[0])) if self.relative else logs

    @property
    def bend(self) -> float:
        """The log of its steepest slope over its flattest."""
        return float(np.ptp(np.log(self.slopes)))

    def with_slopes(self, slopes: Array) -> Self:
        return type(self)(self.raw, self.straight[0] + np.r_[0.0, np.cumsum(slopes * np.diff(self.raw))], self.relative)

    @cached_property
    def _lists(self) -> tuple[Vector, Vector, Vector]:
        return self.raw.tolist(), self.straight.tolist(), self.slopes.tolist()
