"""A line search for many branches at once, made for costs that are nearly linear between narrow kinks."""

import numpy as np

from dapctl.arrays import Array
from dapctl.solver.convex.front import Front
from dapctl.solver.objective import Mask

_ROUNDS = 24


def search_line(front: Front, steps: Array, overshoot: float) -> Mask:
    """Move each point by at most its step, so that its branch's smooth value falls. Says which of them moved.

    A move is taken when the derivative along the step has flattened, and has not turned up by more than `overshoot`
    times its first size. A small overshoot ends the search inside a kink, where the next Hessian sees it.
    """
    here = front.here
    tilt = np.vecdot(front.slopes, steps)
    first = np.vecdot(here.gradient, steps) - tilt
    count = len(first)
    front.here, moved = here.take(np.arange(count)), np.zeros(count, bool)
    # The ends of each bracket, as (share, value, derivative).
    low, high = np.array([np.zeros(count), here.smooth, first]), np.zeros((3, count))
    rows = np.flatnonzero(first < 0)
    t = np.ones(len(rows))
    for attempt in range(_ROUNDS):
        if not rows.size:
            break
        trial = front.ledger.expand(here.point[rows] + t[:, None] * steps[rows], front.smoothing[rows])
        value, slope = trial.smooth - t * tilt[rows], np.vecdot(trial.gradient, steps[rows]) - tilt[rows]
        start, fall = here.smooth[rows], first[rows]
        falling = (slope <= 0) & np.isfinite(value)
        # By convexity a falling point is lower, even where rounding hides that in the values.
        lower = falling | (value <= start + 1e-4 * t * fall + 1e-15 * np.abs(start))
        done = lower & (slope <= -overshoot * fall) & ((slope >= 0.5 * fall) | (attempt == 0))
        keep = done | falling
        front.here.put(rows[keep], trial.take(keep))
        moved[rows[keep]] = True
        if done.all():
            break
        end = np.array([t, value, slope])
        low[:, rows[falling]], high[:, rows[~falling]] = end[:, falling], end[:, ~falling]
        rows = rows[~done]
        # At a kink that is not rounded the derivative never flattens, but soon there is nothing left to gain.
        rows = rows[low[2, rows] * (low[0, rows] - high[0, rows]) > front.ledger.futile]
        t = _between(low[:, rows], high[:, rows], kink=attempt % 2 == 1)
    return moved


def _between(low: Array, high: Array, kink: bool) -> Array:
    """The minimum inside each bracket if it holds one kink, or else if the derivative rises along one ramp."""
    width, rise = high[0] - low[0], high[2] - low[2]
    with np.errstate(all="ignore"):
        share = (high[2] - (high[1] - low[1]) / width) / rise  # Where the two tangents cross.
        if not kink:
            share += (-2 * low[2] / rise - 1) * np.minimum(share, 1 - share)
    inside: Array = low[0] + width * np.where((share > 0) & (share < 1), share, 0.3)
    return inside
