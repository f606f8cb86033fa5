"""The books of a branch-and-bound search: the best point, a lower bound for each branch, and the work done."""

import numpy as np

from dapctl.arrays import Array
from dapctl.solver.bonus import Branches
from dapctl.solver.domains import Domain
from dapctl.solver.objective import Expansion, Mask, Objective, Rows
from dapctl.solver.solution import Solution

_SHARED_PAIRS = 40_000
"""Roughly how many pairs of a point and a branch one entry may compare."""


class Ledger:
    def __init__(self, objective: Objective, bonus: Branches, domain: Domain, budget: int, tolerance: float) -> None:
        self.objective, self.bonus, self.domain = objective, bonus, domain
        self.budget, self._tolerance = budget, tolerance
        self.work = 0
        self.best = np.inf
        self.point = np.zeros(bonus.size)
        self.slack = 0.0
        """Differences in the objective below this do not matter."""
        self.lower = np.full(len(bonus.offsets), -np.inf)
        self.visited = np.zeros(len(bonus.offsets), bool)
        self._least_size = 0.0

    @property
    def spent(self) -> bool:
        return self.work >= self.budget

    @property
    def futile(self) -> float:
        """A gain that is not worth a step. On a cost known to be smooth every step is, as it flattens the cut."""
        return -np.inf if self.objective.smoothing and not self.objective.opaque else 1e-3 * self.slack

    def is_open(self, branches: Rows) -> Mask:
        """Which of the branches may still hold a better point."""
        return self.lower[branches] < self.best - self.slack

    def open_branches(self) -> Rows:
        """All such branches, the one with the lowest bound first."""
        branches = np.argsort(self.lower, kind="stable")
        return branches[self.is_open(branches)]

    def expand(self, points: Array, smoothing: Array, curved: bool = False) -> Expansion:
        self.work += len(points)
        return self.objective.expand(points, smoothing, curved)

    def charge_hessians(self, count: int) -> None:
        """Forming and factoring a Hessian costs about as much as p / 2 evaluations."""
        self.work += count * (self.bonus.size // 2)

    def enter(self, here: Expansion, values: Array) -> None:
        """Let the points with the least `values` compete for the best, and let their cuts bound every branch."""
        most = max(_SHARED_PAIRS // len(self.lower), 1)
        if len(values) > most:
            here = here.take(np.argsort(values)[:most])
        bonuses = self.bonus(here.point)
        totals = here.value - bonuses
        i = np.where(np.isfinite(totals), totals, np.inf).argmin()
        if totals[i] < self.best:
            self.best, self.point = float(totals[i]), here.point[i].copy()
            size = float(abs(here.value[i]) + bonuses[i])
            self._least_size = self._least_size or self._negligible(size, here.gradient[i])
            # Relative to the objective, unless that is near zero by cancellation or by a perfect fit.
            self.slack = self._tolerance * max(abs(self.best), 1e-2 * size, self._least_size)
        intercepts = here.floor - np.vecdot(here.gradient, here.point)
        bounds = intercepts[:, None] - self.domain.supports(here.gradient, self.bonus)
        self.lower = np.fmax(self.lower, np.fmax.reduce(bounds) - self.bonus.offsets)

    def _negligible(self, size: float, gradient: Array) -> float:
        """A size of the objective that counts as zero, judged at the start. Hidden kinks allow fewer digits."""
        return 1e-8 * size + (1e-4 * float(self.domain.support(gradient)) if self.objective.opaque else 0.0)

    def raise_bounds(self, branches: Rows, bounds: Array) -> None:
        self.lower[branches] = np.fmax(self.lower[branches], bounds)

    def solution(self) -> Solution:
        gap = max(self.best - float(self.lower.min()), 0.0)
        return Solution(self.point, self.best, gap if gap < np.inf else None, int(self.visited.sum()), self.work)
