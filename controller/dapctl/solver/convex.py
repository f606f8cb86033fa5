"""The re-solve for any convex cost: branch and bound, where every cut of the cost bounds every branch from below."""

import numpy as np

from dapctl.arrays import Array
from dapctl.solver.bonus import Branches
from dapctl.solver.descent import Descent
from dapctl.solver.domains import Ball, Domain
from dapctl.solver.ledger import Ledger
from dapctl.solver.objective import Objective
from dapctl.solver.solution import Solution


def solve_convex(
    objective: Objective,
    bonus: Branches,
    radius: float | Domain,
    start: Array | None = None,
    budget: int = 20_000,
    tolerance: float = 1e-5,
) -> Solution:
    """Minimise objective(z) − bonus(z) over ‖z‖ ≤ radius, or over a domain.

    It stops when the gap is below `tolerance` times the objective's size, or soon after it has done `budget`
    evaluations' worth of work. The result is never worse than `start`. Raises ValueError if the cost is not finite there.
    """
    domain = radius if isinstance(radius, Domain) else Ball(radius)
    ledger = Ledger(objective, bonus, domain, budget, tolerance)
    points = domain.project(np.zeros((1, bonus.size)) if start is None else start[None])
    here = ledger.expand(points, np.array([objective.smoothing]), curved=True)
    if not np.isfinite(sum(field.sum() for field in here) + bonus.norms.sum() + bonus.offsets.sum()):
        raise ValueError("the cost or the bonus is not finite")
    ledger.enter(here, here.value)
    branches = ledger.is_open(np.arange(len(bonus.offsets)))
    if branches.size:
        Descent(ledger, branches, points.repeat(len(branches), 0), objective.smoothing).newton()
    return ledger.solution()
