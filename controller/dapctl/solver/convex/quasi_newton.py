"""BFGS on each branch, for costs with hidden kinks.

With an inexact line search it converges on those too (Lewis and Overton, 2013). No single subgradient at a kink
proves that, but a mixture of the last few does.
"""

from collections import deque

import numpy as np

from dapctl.arrays import Array
from dapctl.solver.convex.front import Front, least
from dapctl.solver.convex.line_search import search_line
from dapctl.solver.domains import Domain


def quasi_newton(front: Front) -> None:
    ledger, p = front.ledger, front.ledger.bonus.size
    if not front.prune().size:
        return
    hessians = ledger.expand(front.here.point, front.smoothing, curved=True).hessian
    front.smoothing *= 1e-9  # The kinks that could be rounded are met like the hidden ones.
    front.here = ledger.expand(front.here.point, front.smoothing)
    # Enough curvature to stay invertible, and so little that a step can cross the domain.
    lengths = np.linalg.norm(front.here.gradient - front.slopes, axis=1)
    hessians += (1e-3 * lengths / ledger.domain.support(np.eye(p)).max())[:, None, None] * np.eye(p)
    cuts: list[deque[Array]] = [deque(maxlen=4 * p + 10) for _ in hessians]
    earlier = np.full(len(hessians), np.inf)
    for count in range(1, 100 * (p + 5)):
        before = front.here
        ledger.charge_hessians(len(hessians))
        steps, promise = front.step(hessians)
        stuck = ~search_line(front, steps, overshoot=np.inf) | (promise < 1e-9 * ledger.slack)
        here = front.here
        _update(hessians, here.point - before.point, here.gradient - before.gradient)
        if count % (p + 10) == 0:
            values = here.value - front.bonuses()
            stuck, earlier = stuck | (earlier - values < ledger.slack / 30), values
        for row, cut in enumerate(front.cuts()):
            cuts[row].append(cut)
            if stuck[row] or ledger.spent or count % (p // 4 + 4) == 0:
                bound = _mixed_bound(np.array(cuts[row]), here.point[row], ledger.domain)
                ledger.raise_bounds(front.branches[row : row + 1], np.array([bound]))
        rows = front.prune(stuck)
        hessians, earlier, cuts = hessians[rows], earlier[rows], [cuts[row] for row in rows]
        if not rows.size or ledger.spent:
            return


def _update(hessians: Array, s: Array, y: Array) -> None:
    """The BFGS update. Powell's damping lets the curvature fall where the cost turns out to be flat."""
    Bs = (hessians @ s[..., None])[..., 0]
    sBs = np.vecdot(s, Bs)[:, None]
    y = y + np.maximum(0.2 - np.vecdot(s, y)[:, None] / np.maximum(sBs, 1e-150), 0) * Bs
    for vector, sign, scale in (y, 1, np.vecdot(s, y)[:, None]), (Bs, -1, sBs):
        unit = vector * (scale > 1e-150) / np.sqrt(np.maximum(scale, 1e-150))
        hessians += sign * unit[:, None] * unit[..., None]


def _mixed_bound(cuts: Array, point: Array, domain: Domain) -> float:
    """The bound from a mixture of cuts (intercept, slope) that is both flat and high at the point.

    Any mixture gives a true bound, so least squares is good enough for choosing one.
    """
    from scipy.optimize import nnls  # A slow import that most runs never need.

    heights, normals = cuts[:, 0] + cuts[:, 1:] @ point, domain.normals(point)
    slopes = np.concatenate([cuts[:, 1:], normals]) * domain.support(np.eye(len(point)))
    losses = np.concatenate([heights.max() - heights, domain.support(normals) - normals @ point])
    size = np.abs(slopes[: len(cuts)]).max() + 1e-150
    system = np.vstack([slopes.T / size, losses / size, np.arange(len(slopes)) < len(cuts)])
    try:
        shares = nnls(system, 1.0 * (np.arange(len(system)) == len(system) - 1))[0][: len(cuts)]
    except RuntimeError:  # Out of iterations.
        return -np.inf
    return float(least(shares @ cuts / shares.sum(), domain))
