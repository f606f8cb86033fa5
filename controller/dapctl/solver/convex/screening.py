"""Cheap steps with one shared Hessian, which are enough to show that most branches cannot win."""

import numpy as np

from dapctl.arrays import Array
from dapctl.solver.convex.front import Front

_ROUNDS = 40


def screen(front: Front, hessian: Array, budget: float) -> Array:
    """Barzilai–Borwein steps in the metric of `hessian` (1, p, p). Returns the least value of each branch left."""
    ledger = front.ledger
    reach, least = np.ones(len(front.branches)), front.here.value - front.bonuses()
    for _ in range(_ROUNDS):
        before, steps = front.here, front.step(hessian, reach[:, None])[0]
        front.here = here = ledger.expand(before.point + steps, front.smoothing)
        least = np.fmin(least, here.value - front.bonuses())
        with np.errstate(all="ignore"):
            met = np.maximum(np.vecdot(steps, here.gradient - before.gradient), 1e-150)
            reach *= np.fmin(np.fmax(np.vecdot(steps @ hessian[0], steps) / met / reach, 0.1), 4.0)
            # Round the kinks as much as each branch's margin allows. What a cut loses grows as the smoothing squared.
            margin = np.maximum(least - ledger.best, ledger.slack)
            front.smoothing *= np.fmin(np.fmax(np.sqrt(0.7 * margin / np.abs(here.value - here.floor)), 0.5), 1.0)
        overflowed = np.flatnonzero(~np.isfinite(here.value + here.gradient.sum(1)))
        here.put(overflowed, before.take(overflowed))
        rows = front.prune()
        reach, least = reach[rows], least[rows]
        if not rows.size or ledger.work >= budget:
            break
    return least
