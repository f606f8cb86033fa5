"""The rest before a step test. Without it, the input's gain cannot be told from a constant load."""

from dataclasses import replace

import numpy as np

from dapctl.arrays import Array
from dapctl_transport.priming.logs import Recording

REST_TICKS = 40
_LEAST_SCATTER = 1e-4
"""As a share of a reading's range."""


def from_rest(recording: Recording) -> Recording:
    """With ticks at its first readings in front, if the plant is known to have settled before it.

    They scatter as the sensor does. The learner would take readings that are all equal for a sensor that sticks.
    """
    if recording.u_before is None:
        return recording
    xs, us, ds = recording.xs, recording.us, recording.ds
    noise = np.random.default_rng(0).standard_normal((REST_TICKS, xs.shape[1]))
    rest = xs[0] + (noise - noise.mean(0)) * [_scatter(x) for x in xs.T]
    return replace(
        recording,
        xs=np.vstack([rest, xs]),
        us=np.vstack([np.tile(recording.u_before, (REST_TICKS, 1)), us]),
        ds=np.pad(ds, ((REST_TICKS, 0), (0, 0)), mode="edge"),
    )


def lacks_rest(recording: Recording) -> bool:
    """Whether its one step comes within the first few ticks."""
    moves = np.flatnonzero((np.abs(np.diff(recording.us, axis=0)) > 0).any(1))
    return len(moves) == 1 and bool(moves[0] < REST_TICKS // 2)


def _scatter(readings: Array) -> float:
    """White noise of variance σ² has second differences of variance 6 σ²."""
    readings = readings[np.isfinite(readings)]
    return float(max(np.sqrt(np.mean(np.diff(readings, 2) ** 2) / 6), _LEAST_SCATTER * np.ptp(readings)))
