"""Whether a log shows what each input does. A good fit does not prove it: any gain fits a constant input."""

import numpy as np
from scipy.special import fdtrc

from dapctl.arrays import Array
from dapctl.errors import quoted
from dapctl_transport.priming.logs import Recording
from dapctl_transport.priming.windows import window_starts

_OWN_SHARE = 0.02
"""An input needs this share of its movement to be its own, explained by no other signal."""
_CHANCE = 1e-3
"""An effect counts as seen if noise alone would show it this seldom."""
_MOST_WINDOWS = 50_000


def weak_inputs(recording: Recording, lags: int) -> dict[int, str]:
    """What is wrong with each input that excites too little, by its index."""
    past = max(lags, 2)  # Enough to tell a PI controller, whose move follows from the last two readings.
    now = past - 1 + window_starts(recording.xs, past + 1, _MOST_WINDOWS)
    xs, us = _standard(recording.xs), _standard(recording.us)
    states = np.hstack([xs[now - lag] for lag in range(past)])
    actions = np.stack([us[now - lag] for lag in range(past)], axis=2)
    faults = {}
    for i, name in enumerate(recording.u_names):
        if not np.nanmax(np.abs(us[:, i])):
            faults[i] = f"{quoted(name)} never changes"
        elif len(now) > 2 * past * (xs.shape[1] + us.shape[1]):
            others = np.delete(actions, i, axis=1)
            if fault := _fault(actions[:, i], others, states, xs[now + 1]):
                faults[i] = f"{quoted(name)} {fault}"
    return faults


def _fault(own: Array, others: Array, states: Array, following: Array) -> str | None:
    """`own` is indexed [row, lag] and `others` [row, input, lag]."""
    u, move = own[:, 0], own[:, 0] - own[:, 1]
    if _unexplained(u, others[:, :, 0]) <= _OWN_SHARE**2 * u.var():
        return "moves only in step with the other inputs, so their effects cannot be told apart"
    rest = np.hstack([states, others.reshape(len(u), -1)])
    if min(_unexplained(u, rest) / u.var(), _unexplained(move, rest) / (move.var() or np.inf)) <= _OWN_SHARE**2:
        return "is feedback of the state, so its effect cannot be told from the plant's own motion"
    without, with_it = _unexplained(following, rest), _unexplained(following, np.hstack([rest, own]))
    added, freedom = own.shape[1], len(u) - rest.shape[1] - own.shape[1] - 1
    ratio = (without - with_it) / added / (np.maximum(with_it, 1e-24) / freedom)
    if fdtrc(added, freedom, max(ratio.max(), 0.0)) * len(ratio) > _CHANCE:  # An F test on the state that shows most.
        return "moves too little or too seldom for its effect to stand out from the noise"
    return None


def _standard(signals: Array) -> Array:
    """Each column over its spread, about its mean; exactly 0 for a constant one."""
    mean, spread = np.nanmean(signals, axis=0), np.nanstd(signals, axis=0)
    standard: Array = (signals - mean) / np.where(spread > 1e-10 * np.abs(mean), spread, np.inf)
    return standard


def _unexplained(target: Array, regressors: Array) -> Array:
    """The variance of `target` that a linear fit leaves."""
    Z = np.column_stack([regressors, np.ones(len(target))])
    variance: Array = np.mean((target - Z @ np.linalg.lstsq(Z, target, rcond=1e-10)[0]) ** 2, axis=0)
    return variance
