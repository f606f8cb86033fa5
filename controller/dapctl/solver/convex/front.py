"""Branches that are worked on together."""

import numpy as np

from dapctl.arrays import Array
from dapctl.solver.convex.ledger import Ledger
from dapctl.solver.domains import Domain
from dapctl.solver.objective import Mask, Rows


def least(cuts: Array, domain: Domain) -> Array:
    """The minimum over the domain of affine functions, given as (intercept, slope) along the last axis."""
    return cuts[..., 0] - domain.support(cuts[..., 1:])


class Front:
    """A row for each branch, which leaves as soon as its bound shows that it cannot win."""

    def __init__(self, ledger: Ledger, branches: Rows, points: Array, smoothing: float) -> None:
        """`points` has a row for each branch, or one for all."""
        self.ledger, self.branches = ledger, branches
        self.slopes, self.smoothing = ledger.bonus.slopes(branches), np.full(len(branches), smoothing)
        here = ledger.expand(points, self.smoothing[: len(points)])
        self.here = here.take(np.arange(len(branches)) % len(points))
        ledger.visited[branches] = True

    def bonuses(self) -> Array:
        bonuses: Array = np.vecdot(self.slopes, self.here.point) + self.ledger.bonus.offsets[self.branches]
        return bonuses

    def step(self, hessians: Array, reach: Array | float = 1.0) -> tuple[Array, Array]:
        """The step to the minimum of each row's quadratic model, and the fall that its gradient promises."""
        tilted = self.here.gradient - self.slopes
        steps = self.ledger.domain.newton(hessians, reach * tilted, self.here.point) - self.here.point
        return steps, -np.vecdot(tilted, steps)

    def cuts(self) -> Array:
        """For each branch, an affine function below it, as (intercept, slope)."""
        here = self.here
        intercepts = here.floor - np.vecdot(here.gradient, here.point) - self.ledger.bonus.offsets[self.branches]
        return np.column_stack([intercepts, here.gradient - self.slopes])

    def report(self) -> None:
        """Enter the points in the ledger, with the least value that each branch's own cut allows."""
        self.ledger.enter(self.here, self.here.value - self.bonuses())
        self.ledger.raise_bounds(self.branches, least(self.cuts(), self.ledger.domain))

    def prune(self, stuck: Mask | bool = False) -> Rows:
        """Report, then drop the branches that are settled or stuck. Returns the rows that stay."""
        self.report()
        rows = np.flatnonzero(self.ledger.is_open(self.branches) & np.logical_not(stuck))
        if len(rows) < len(self.branches):
            self.branches, self.slopes, self.smoothing = self.branches[rows], self.slopes[rows], self.smoothing[rows]
            self.here = self.here.take(rows)
        return rows
