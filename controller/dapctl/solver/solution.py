"""What a solve returns."""

from dataclasses import dataclass

from dapctl.arrays import Array


@dataclass(frozen=True)
class Solution:
    point: Array
    objective: float
    """Cost minus bonus at `point`."""
    gap: float | None
    """No feasible point is better than `objective` by more than this. None if it could not be bounded."""
    branches: int
    """How many of the 2m branches were worked on. The others were pruned by bounds, or are covered by `gap`."""
    work: int
    """Steps of the secular equation, evaluations of the cost, or calls of cvxpy, by the method."""
