"""The rest before a step test. Without it, the input's gain cannot be told from a constant load."""

from dataclasses import replace

import numpy as np

from dapctl.arrays import Array, Indices
from dapctl.practical.screening import resolution
from dapctl_transport.priming.curve import Curve
from dapctl_transport.priming.logs import Recording
from dapctl_transport.priming.logs.recording import rest_note

REST_TICKS = 40
_HELD = 8
"""Among other moves, one needs a rest only if it comes within so many ticks, and is then held for as many."""
_STRAY = 3.0
"""Standard deviations by which the first reading may be off."""
_LEAST_SCATTER = 1e-4
"""As a share of a reading's range."""


def with_inferred_rest(recording: Recording, curves: list[Curve | None]) -> Recording:
    """A log that opens with a step is taken to start at rest, if its curves do, or if it has no other step."""
    moves, settled = _moves(recording), [curve.settled for curve in curves if curve]
    if recording.u_before is not None or not len(moves) or moves[0] >= REST_TICKS or not all(settled):
        return recording
    later = moves[moves > moves[0] + 1]  # A step that falls between two ticks makes two moves.
    if len(later) and not (settled and moves[0] < _HELD <= later[0] - moves[0]):
        return recording
    before = recording.u_start
    return replace(recording, u_before=before, notes=[*recording.notes, rest_note(recording.u_names, before)])


def from_rest(recording: Recording, curves: list[Curve | None]) -> Recording:
    """With ticks of rest in front, if the plant had settled before it.

    They scatter as the sensor does. The learner would take readings that are all equal for a sensor that sticks.
    """
    if recording.u_before is None:
        return recording
    xs, us, ds = recording.xs, recording.us, recording.ds
    noise = np.random.default_rng(0).standard_normal((REST_TICKS, xs.shape[1]))
    rest = rest_levels(recording, curves) + (noise - noise.mean(0)) * [_scatter(x) for x in xs.T]
    for column, x in zip(rest.T, xs.T, strict=True):
        if step := resolution(x):
            column[:] = np.nanmin(x) + step * np.round((column - np.nanmin(x)) / step)
    return replace(
        recording,
        xs=np.vstack([rest, xs]),
        us=np.vstack([np.tile(recording.u_before, (REST_TICKS, 1)), us]),
        ds=np.pad(ds, ((REST_TICKS, 0), (0, 0)), mode="edge"),
    )


def rest_levels(recording: Recording, curves: list[Curve | None]) -> Array:
    """Where each state stood before the log, or NaN if it was not at rest.

    One reading will not do: its noise, repeated through the rest, would pass for an effect of the step.
    """
    levels = np.full(len(curves), np.nan)
    for i, (curve, x) in enumerate(zip(curves, recording.xs.T, strict=True)):
        if curve and curve.settled and any(map(curve.clear_gain, curve.gains)):
            levels[i] = curve.values[0]
        elif recording.u_before is not None:
            first = x[np.isfinite(x)][:REST_TICKS]
            means = np.cumsum(first) / np.arange(1, len(first) + 1)
            levels[i] = means[np.flatnonzero(np.abs(means - first[0]) <= _STRAY * _scatter(x))[-1]]
    return levels


def lacks_rest(recording: Recording) -> bool:
    """Whether its one step comes within the first few ticks."""
    moves = _moves(recording)
    return len(moves) == 1 and bool(moves[0] <= REST_TICKS // 2)


def _moves(recording: Recording) -> Indices:
    return np.flatnonzero((np.abs(np.diff(recording.us, axis=0, prepend=recording.u_start[None])) > 0).any(1))


def _scatter(readings: Array) -> float:
    """White noise of variance σ² has second differences of variance 6 σ²."""
    readings = readings[np.isfinite(readings)]
    return float(max(np.sqrt(np.mean(np.diff(readings, 2) ** 2) / 6), _LEAST_SCATTER * np.ptp(readings)))
