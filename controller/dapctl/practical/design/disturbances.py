"""The disturbances that M is chosen on, as errors of the model's equation: recorded ones, then made-up ones."""

import numpy as np

from dapctl.arrays import Array
from dapctl.model import Model
from dapctl.practical.filters import convolution
from dapctl.practical.history import RECENT_TICKS, Ticks

_MADE_UP = 512
"""Ticks. A record without a step of the load must not yield a policy that cannot meet one."""


def disturbances(model: Model, ticks: Ticks, upsets: float) -> Array:
    """(ticks, states). The made-up ticks hold the model's own noise, and the upsets that it expects."""
    changes = np.vstack([recorded_changes(model, ticks[-RECENT_TICKS:]), _made_up(model, upsets)])
    return np.cumsum(changes, axis=0)


def recorded_changes(model: Model, ticks: Ticks) -> Array:
    """The errors' changes from tick to tick. Those that reach back across a gap are 0."""
    dx, times = model.states, np.arange(len(ticks))
    seen, signals = np.isfinite(ticks.readings), np.hstack([ticks.filled, ticks.drives]) / model.scale
    moves = np.diff(signals, axis=0, prepend=signals[:1]) * ticks.linked[:, None]
    changes = convolution(_own_side(model), moves[:, :dx]) - convolution(model.b, moves[:, dx:])
    since = times - np.maximum.accumulate(np.where(ticks.linked & ~ticks.blind, 0, times))
    kept: Array = (changes * (since > len(model.a) + 1)[:, None])[seen.any(1).argmax() :]
    return kept


def _made_up(model: Model, upsets: float) -> Array:
    noise, rng, shape = model.quiet, np.random.default_rng(0), (_MADE_UP, model.states)
    errors = rng.standard_normal(shape) * np.sqrt(np.diag(noise.process))
    errors += convolution(_own_side(model), rng.standard_normal(shape) * np.sqrt(noise.sensor))
    times, outputs = np.arange(model.states) * _MADE_UP // (2 * model.states), np.arange(model.states)
    variances = (np.diag(model.upset.process - noise.process), np.diag(model.upset.drift))
    push, step = np.sqrt(np.maximum(variances, 0.0) * _MADE_UP * upsets)
    errors[times + _MADE_UP // 2, outputs] += push
    changes = np.diff(errors, axis=0, prepend=0.0)
    changes[times, outputs] += step
    return changes


def _own_side(model: Model) -> Array:
    """A(q), as an impulse response."""
    return np.concatenate([np.eye(model.states)[None], -model.a])
