"""A figure with its uncertainty."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dapctl.arrays import Array

LEVEL = 0.95

_SIGNIFICANT = 1.5
"""A value is significant at so many half-widths of its interval from zero, or about three standard errors."""


@dataclass(frozen=True)
class Interval:
    """The best estimate, and the ends of its 95% interval. They may be infinite, and are None if not known."""

    value: float
    low: float | None
    high: float | None

    @classmethod
    def of(cls, values: Array) -> Self:
        """From the model's own value, followed by those of its draws."""
        low, high = (float(end) if len(values) > 1 else None for end in band(values))
        return cls(float(values[0]), low, high)


def band(values: Array) -> tuple[Array, Array]:
    """The ends of the interval of each entry. Along the first axis lie the model's own value, then the draws'."""
    ordered, tail = np.sort(values, axis=0), round((1 - LEVEL) / 2 * (len(values) - 1))
    return np.minimum(ordered[tail], values[0]), np.maximum(ordered[-1 - tail], values[0])


def wide_band(values: Array) -> tuple[Array, Array]:
    """Like `band`, but so wide that what lies outside it is ruled out."""
    low, high = band(values)
    return values[0] + _SIGNIFICANT * (low - values[0]), values[0] + _SIGNIFICANT * (high - values[0])
