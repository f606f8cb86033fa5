"""What a model makes of a log's inputs alone, with no correction by the readings."""

import numpy as np

from dapctl.arrays import Array
from dapctl.linear import LinearModel
from dapctl_transport.gaps import stretches
from dapctl_transport.priming.logs import Recording

_RUNAWAY = 1e6
"""A response is followed until it is so many times the readings' range."""


def simulated(model: LinearModel, recording: Recording, rest: Array) -> Array:
    """Like `recording.xs`. Each state starts from its level at `rest`.

    Where that is NaN, and after each gap, it gets the level and the motion of the slowest mode that suit it best.
    """
    xs, drives = recording.xs, np.hstack([recording.us, recording.ds])
    values, bound = np.full_like(xs, np.nan), _RUNAWAY * np.max(np.nanmax(xs, 0) - np.nanmin(xs, 0))
    pole = min(float(np.abs(np.linalg.eigvals(model.A)).max()), 1.0)
    for part in stretches(np.isfinite(drives.sum(1))):
        start = drives[part.start] if part.start else np.r_[recording.u_start, recording.ds[0]]
        forced = _response(model, drives[part] - start, bound)
        free = np.column_stack([np.ones(len(forced)), np.cumsum(pole ** np.arange(len(forced)))])
        for i, left in enumerate((xs[part] - forced).T):
            if not part.start and np.isfinite(rest[i]):
                values[part, i] = forced[:, i] + rest[i]
            elif (seen := np.isfinite(left)).any():
                values[part, i] = forced[:, i] + free @ np.linalg.lstsq(free[seen], left[seen], rcond=None)[0]
    return values


def _response(model: LinearModel, moves: Array, bound: float) -> Array:
    outputs, state = np.full((len(moves), len(model.C)), np.nan), np.zeros(len(model.A))
    for t, move in enumerate(moves):
        if np.abs(output := model.C @ state).max() > bound:
            break
        outputs[t], state = output, model.A @ state + model.B @ move
    return outputs
