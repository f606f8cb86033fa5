"""Costs given as Python functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dapctl.arrays import Array


@dataclass(frozen=True)
class OracleCost:
    """`f(x, u)` takes one sample a row and returns the values and the subgradients in x and in u.

    x is the state minus the setpoint.
    """

    f: Callable[[Array, Array], tuple[Array, Array, Array]]

    def check(self, states: int, inputs: int) -> None:
        """Raise InputError unless the function looks like a convex cost of a plant of this size."""

    def evaluate(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """Values (N,) and subgradients (N, states) and (N, inputs)."""
        return self.f(x, u)


@dataclass(frozen=True)
class CvxpyCost:
    """`f(x, u)` returns a convex cvxpy expression of one sample. x is the state minus the setpoint."""

    f: Callable[[Any, Any], Any]

    def check(self, states: int, inputs: int) -> None:
        """Raise InputError unless the expression is a convex scalar."""

    def evaluate(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """Values (N,) and subgradients (N, states) and (N, inputs)."""
        raise NotImplementedError


PythonCost = OracleCost | CvxpyCost
