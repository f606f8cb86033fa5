"""A line search for many branches at once, made for costs that are nearly linear between narrow kinks."""

import numpy as np

from dapctl.arrays import Array
from dapctl.solver.ledger import Ledger
from dapctl.solver.objective import Expansion

_ROUNDS = 24


def search_line(
    ledger: Ledger, here: Expansion, slopes: Array, steps: Array, smoothing: Array, overshoot: float
) -> tuple[Expansion, Array]:
    """Move each point by a share of its step, at most 1, so that smooth − slopes · z falls. Returns the shares too.

    A share is taken when the derivative along the step has flattened, and has not turned up by more than `overshoot`
    times its first size. A small overshoot ends the search inside a kink, where the next Hessian sees it.
    """
    tilt = np.vecdot(slopes, steps)
    first = np.vecdot(here.gradient, steps) - tilt
    count = len(first)
    there, shares = here.take(np.arange(count)), np.zeros(count)
    # The ends of each bracket, as (share, value, derivative).
    low, high = np.stack([shares, here.smooth, first]), np.zeros((3, count))
    rows = np.flatnonzero(first < 0)
    t = np.ones(len(rows))
    for attempt in range(_ROUNDS):
        if not rows.size:
            break
        trial = ledger.expand(here.point[rows] + t[:, None] * steps[rows], smoothing[rows])
        value, slope = trial.smooth - t * tilt[rows], np.vecdot(trial.gradient, steps[rows]) - tilt[rows]
        start, fall = here.smooth[rows], first[rows]
        falling = (slope <= 0) & np.isfinite(value)
        # By convexity a falling point is lower, even where rounding hides that in the values.
        lower = falling | (value <= start + 1e-4 * t * fall + 1e-15 * np.abs(start))
        done = lower & (slope <= -overshoot * fall) & ((slope >= 0.5 * fall) | (attempt == 0))
        keep = done | falling
        there.put(rows[keep], trial.take(keep))
        shares[rows[keep]] = t[keep]
        if done.all():
            break
        end = np.stack([t, value, slope])
        low[:, rows[falling]], high[:, rows[~falling]] = end[:, falling], end[:, ~falling]
        rows = rows[~done]
        t = _between(low[:, rows], high[:, rows], kink=attempt % 2 == 1)
    return there, shares


def _between(low: Array, high: Array, kink: bool) -> Array:
    """The minimum inside each bracket if it holds one kink, or else if the derivative rises along one ramp."""
    width, rise = high[0] - low[0], high[2] - low[2]
    with np.errstate(all="ignore"):
        share = (high[2] - (high[1] - low[1]) / width) / rise  # Where the two tangents cross.
        if not kink:
            share += (-2 * low[2] / rise - 1) * np.minimum(share, 1 - share)
    inside: Array = low[0] + width * np.where((share > 0) & (share < 1), share, 0.3)
    return inside
