"""What `solve_convex` needs to know about a convex cost f."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dapctl.arrays import Array

Rows = NDArray[np.intp]
Mask = NDArray[np.bool_]


class Expansion(NamedTuple):
    """f around each of B points. Where f has no kinks, `value`, `smooth` and `floor` are equal."""

    point: Array
    value: Array
    smooth: Array
    """f with its kinks rounded. `gradient` and `hessian` belong to this function."""
    floor: Array
    """f(z) ≥ floor + gradient · (z − point) for every z: a cut."""
    gradient: Array
    hessian: Array
    """(B, p, p), or (B, 0, 0) if it was not asked for and does not come for free."""

    def take(self, rows: Rows | Mask) -> "Expansion":
        return Expansion(*[field[rows] for field in self])

    def put(self, rows: Rows, other: "Expansion") -> None:
        for field, new in zip(self, other, strict=True):
            field[rows] = new


class Objective(Protocol):
    @property
    def smoothing(self) -> float:
        """A generous rounding of the kinks to start from, in units of cost; 0 if there are none."""

    @property
    def opaque(self) -> bool:
        """f may have kinks that cannot be rounded, and its Hessians are rough guesses."""

    def expand(self, points: Array, smoothing: Array, curved: bool) -> Expansion:
        """At points (B, p), each with its own smoothing (B,); with Hessians if `curved`. The arrays are new."""


class Smooth:
    """A twice differentiable cost, from `function`: points (B, p) → values, gradients and Hessians."""

    smoothing = 0.0
    opaque = False

    def __init__(self, function: Callable[[Array], tuple[Array, Array, Array]]) -> None:
        self._function = function

    def expand(self, points: Array, smoothing: Array, curved: bool) -> Expansion:
        value, gradient, hessian = self._function(points)
        return Expansion(*[np.array(field) for field in (points, value, value, value, gradient, hessian)])
