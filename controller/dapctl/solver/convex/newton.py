"""Newton's method on each branch, sharpening the cost's rounded kinks as it converges."""

import numpy as np

from dapctl.arrays import Array
from dapctl.solver.convex.front import Front
from dapctl.solver.convex.line_search import search_line
from dapctl.solver.objective import Mask

_STEPS = 200
_SHARPEN = 0.15
_STALLS = 4
"""Steps in a row that gain nothing. A few are useful, as they flatten the cut; more mean that f is not smooth."""


def newton(front: Front) -> None:
    ledger = front.ledger
    stuck: Mask = np.zeros(len(front.branches), bool)
    stalls = np.zeros(len(stuck))
    for _ in range(_STEPS):
        stalls = stalls[front.prune(stuck)]
        if not stalls.size or ledger.spent:
            return
        here, before = front.here, front.here.smooth - front.bonuses()
        hessians = here.hessian if here.hessian.size else ledger.expand(here.point, front.smoothing, True).hessian
        ledger.charge_hessians(len(hessians))
        steps, promise = front.step(hessians)
        moved = search_line(front, steps, overshoot=0.5)
        stalls = (stalls + 1) * (before - (front.here.smooth - front.bonuses()) < 30 * ledger.futile)
        stuck = ~moved | (promise < 1e-9 * ledger.slack) | (stalls >= _STALLS)
        if ledger.objective.smoothing:
            unchanged = ~_sharpen(front, promise, stuck)
            stuck, stalls = stuck & unchanged, stalls * unchanged
    front.report()


def _sharpen(front: Front, promise: Array, stuck: Mask) -> Mask:
    """Lower the smoothing of the branches that it holds back, and say which those are."""
    ledger, here = front.ledger, front.here
    blur = here.value - here.floor
    # A branch whose cut will clear the best value only has to converge as it is.
    hopeful = here.floor - front.bonuses() < ledger.best - ledger.slack / 2
    sharpen: Mask = (stuck | (promise < 1e-6 * blur) | (hopeful & (promise < blur))) & (blur > ledger.slack / 4)
    rows = np.flatnonzero(sharpen)
    if rows.size:
        front.report()
        front.smoothing[rows] *= _SHARPEN
        here.put(rows, ledger.expand(here.point[rows], front.smoothing[rows]))
    return sharpen
