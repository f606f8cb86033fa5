"""The order in which the branches are solved, screened and pruned."""

import numpy as np

from dapctl.arrays import Array
from dapctl.solver.bonus import Branches
from dapctl.solver.convex.front import Front
from dapctl.solver.convex.ledger import Ledger
from dapctl.solver.convex.newton import newton
from dapctl.solver.convex.quasi_newton import quasi_newton
from dapctl.solver.convex.screening import screen
from dapctl.solver.domains import Ball, Domain
from dapctl.solver.objective import Objective, Rows
from dapctl.solver.solution import Solution

_FEW = 3000
"""With branches × p² below this, numpy's overhead outweighs the arithmetic, and all branches take steps together."""
_SCREEN_BATCH = 256
_SOLVE_BATCH = 16
_SCREEN_SHARE = 0.7
"""The part of the budget that screening may use."""


def solve_convex(
    objective: Objective,
    bonus: Branches,
    radius: float | Domain,
    start: Array | None = None,
    budget: int = 20_000,
    tolerance: float = 1e-5,
) -> Solution:
    """Minimise objective(z) − bonus(z) over ‖z‖ ≤ radius, or over a domain.

    It stops when the gap is below `tolerance` times the objective's size, or soon after `budget` evaluations' worth
    of work. The result is never worse than `start`. Raises ValueError if the cost is not finite there.
    """
    domain = radius if isinstance(radius, Domain) else Ball(radius)
    ledger = Ledger(objective, bonus, domain, budget, tolerance)
    points = domain.project(np.zeros((1, bonus.size)) if start is None else start[None])
    here = ledger.expand(points, np.array([objective.smoothing]))
    if not np.isfinite(sum(field.sum() for field in here) + bonus.norms.sum() + bonus.offsets.sum()):
        raise ValueError("the cost or the bonus is not finite")
    ledger.enter(here, here.value)
    branches = ledger.open_branches()
    search = _Search(ledger)
    if len(branches) * bonus.size**2 > _FEW:
        search.run(branches)
    elif branches.size:
        search.solve(branches, points, sharpness=1.0)
    return ledger.solution()


class _Search:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._solved = np.zeros(len(ledger.lower), bool)

    def run(self, branches: Rows) -> None:
        """Find a value to beat, screen the other branches against it, then solve those that are left, best first."""
        ledger = self._ledger
        self.solve(branches[:1], ledger.point[None], sharpness=1.0)
        self._climb()
        left = self._screen()
        order, size = np.array([*left, *ledger.open_branches()], int), 1
        while (order := self._pending(order)).size and not ledger.spent:
            batch = np.unique(order[:size])
            self.solve(batch, np.array([left.get(branch, ledger.point) for branch in batch]))
            size = min(2 * size, _SOLVE_BATCH)

    def solve(self, branches: Rows, points: Array, sharpness: float = 0.15) -> None:
        objective = self._ledger.objective
        method = quasi_newton if objective.opaque else newton
        method(Front(self._ledger, branches, points, sharpness * objective.smoothing))
        self._solved[branches] = True

    def _pending(self, branches: Rows) -> Rows:
        return branches[self._ledger.is_open(branches) & ~self._solved[branches]]

    def _climb(self) -> None:
        """Solve the branch that is the largest at the best point, for as long as that is a new one."""
        ledger = self._ledger
        while not ledger.spent:
            point = ledger.point[None]
            largest = self._pending((ledger.bonus.products(point) + ledger.bonus.offsets).argmax(1))
            if not largest.size:
                return
            self.solve(largest, point)

    def _screen(self) -> dict[int, Array]:
        """The branches that screening could not prune, each with the point that it reached; the best first."""
        ledger, smoothing = self._ledger, self._ledger.objective.smoothing
        branches, budget, size = ledger.open_branches(), _SCREEN_SHARE * ledger.budget, 32
        centre = ledger.point[None]
        hessian = ledger.expand(centre, np.array([0.3 * smoothing]), curved=True).hessian
        left: list[tuple[float, int, Array]] = []
        while (branches := self._pending(branches)).size and ledger.work < budget:
            front = Front(ledger, branches[:size], centre, 0.15 * smoothing)
            values = screen(front, hessian, budget)
            left += zip(values, front.branches, front.here.point, strict=True)
            self._climb()
            branches, size = branches[size:], min(2 * size, _SCREEN_BATCH)
        return {branch: point for _, branch, point in sorted(left, key=lambda entry: entry[:2])}
