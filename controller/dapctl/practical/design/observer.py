"""The steady Kalman filter of a model, and the innovations at which it takes the load to have stepped."""

import numpy as np
from scipy import linalg

from dapctl.arrays import Array
from dapctl.model import Model, Noise
from dapctl.practical.design.lqr import regulator
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.filters import recursion
from dapctl.practical.policy import SPANS, Observer

_TAIL, _TAIL_MARGIN = 0.998, 1.35
"""Heavy tails raise a threshold to this multiple of this quantile. For Gaussian noise, that changes nothing."""
_THRESHOLD = {True: 4.2, False: 5.0}
"""Standard deviations that mean a step of the load, where it has been seen to move and where it has not."""
_FEW = 5.0
"""Samples for each coefficient at which the thresholds are raised by √2."""
_FRESH = 16
"""The last ticks may hold a step that the fit has not yet recognised."""


def observer(model: Model, dynamics: Dynamics, innovations: Array, wandering: bool, alertness: float = 1) -> Observer:
    """`innovations` are recorded ones, in standard deviations. With `alertness` below 1, steps are followed slower."""
    quiet, upset = (_hidden_noise(noise, dynamics) for noise in (model.quiet, model.upset))
    noises = np.array([quiet, quiet + alertness * (upset - quiet)])
    covariances, gains = zip(*(_kalman(dynamics, Q, model.quiet.sensor) for Q in noises), strict=True)
    thresholds = _thresholds(innovations, wandering) * _doubt(model, innovations)
    return Observer(noises, np.array(covariances), np.array(gains), thresholds, wandering)


def steady_gain(model: Model, dynamics: Dynamics, upsets: float, extra: Array) -> Array:
    """Of a filter that never changes its pace, expects this share of `upsets`, and takes each sensor's noise to have so
    much `extra` variance.
    """
    quiet, upset = (_hidden_noise(noise, dynamics) for noise in (model.quiet, model.upset))
    return _kalman(dynamics, quiet + upsets * (upset - quiet), model.quiet.sensor + extra)[1]


def _hidden_noise(noise: Noise, dynamics: Dynamics) -> Array:
    """A jump moves an output and all its past alike, and the load by as much as keeps it there."""
    dx, older = dynamics.states, dynamics.outputs - dynamics.states
    level = dynamics.steady[: dynamics.outputs, :dx]
    by_jump = np.vstack([np.eye(dx) - dynamics.A[:dx, : dynamics.outputs] @ level, level])
    Q: Array = (
        linalg.block_diag(noise.drift, noise.process, np.zeros((older, older))) + by_jump * noise.jump @ by_jump.T
    )
    return Q


def _kalman(dynamics: Dynamics, Q: Array, sensor: Array) -> tuple[Array, Array]:
    """The covariance before a reading, and the gain.

    The regulator's dual, written for x[t+1] = C A ξ[t] + (C w + v), so that it holds for exact sensors too.
    """
    h, dx = dynamics.hidden, dynamics.states
    A, C = dynamics.transition[:h, :h], np.eye(dx, h, dx)
    lift = np.vstack([np.eye(h), C])
    W = lift @ Q @ lift.T + np.diag(np.concatenate([np.zeros(h), sensor + 1e-10 * np.diag(Q)[dx : 2 * dx]]))
    found = regulator(A.T, (C @ A).T, W)
    return A @ found.P @ A.T + Q, -found.K.T


def _doubt(model: Model, innovations: Array) -> float:
    """With few samples for each coefficient, the noise is underrated and the model itself errs."""
    count = np.isfinite(innovations).sum() / model.states
    return (
        float(np.sqrt(1 + (_FEW * np.count_nonzero(model.coefficients) / model.states / count) ** 2)) if count else 1.0
    )


def _thresholds(innovations: Array, wandering: bool) -> Array:
    dx = innovations.shape[1]
    thresholds = np.full((len(SPANS), dx), np.sqrt(_THRESHOLD[wandering] ** 2 + 2 * np.log(dx)))
    innovations = np.nan_to_num(innovations[:-_FRESH])
    for row, span in zip(thresholds, SPANS, strict=True):
        if len(innovations):
            keep = 1 - 1 / span
            averages = recursion([keep], np.sqrt(1 - keep**2) * innovations)
            row[:] = np.clip(_TAIL_MARGIN * np.quantile(np.abs(averages), _TAIL, axis=0), row, 3 * row)
    return thresholds
