"""Notices an oscillation of the loop's own making, which may be too slow or too bounded to count as running away.

While the readings keep surprising the model, the errors are compared with those that would have been left had the
inputs stood still: the errors less the model's response to the moves.
"""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.model import Model
from dapctl.practical.run.pilot import Pilot

HUNTING = "the loop oscillates, and the model no longer predicts it"


def surprising_energy(model: Model) -> float:
    """Of a tick's innovations, in their variances."""
    return 4.0 * model.states + 5.0


def fading_rate(model: Model) -> float:
    """The comparison spans a few periods of the oscillation that the dead time allows."""
    return 1 / (64 + 8 * model.lags)


def damping(model: Model) -> float:
    """Keeps the response of an unstable model bounded."""
    return 1 / max(float(model.poles.max()), 1.0)


@dataclass(frozen=True)
class Comparison:
    """Of an episode of surprises, in the model's scale."""

    surprised: float
    """The fading share of ticks with a surprise."""
    response: Array
    """The model's state ζ, driven by the moves alone."""
    mean: Array
    variance: Array
    """The fading moments of (action, errors, errors without the moves, setpoints)."""


def compared(last: Comparison | None, pilot: Pilot, x: Vector, setpoint: Vector, applied: Vector) -> Comparison | None:
    """After one more tick. None while surprises are rare."""
    model, dynamics, du = pilot.policy.model, pilot.dynamics, len(applied)
    surprise, rate = pilot.estimator.energy > surprising_energy(model), fading_rate(model)
    if last and (len(last.response) != len(dynamics.A) or len(last.mean) != du + 3 * len(pilot.priced)):
        last = None  # It was made for a model of another shape.
    if last is None and not surprise:
        return None
    readings, wanted = np.array([x, setpoint])[:, pilot.priced] / pilot.spreads
    u, now = applied / model.scale[model.states :][:du], readings - wanted
    if last is None:
        signals = np.nan_to_num(np.concatenate([u, now, now, wanted]))
        return Comparison(rate, np.zeros(len(dynamics.A)), signals, 0 * signals)
    response = damping(model) * (dynamics.A @ last.response) + dynamics.B @ (u - last.mean[:du])
    step = np.concatenate([u, now, now - response[pilot.priced], wanted]) - last.mean
    step[step != step] = 0.0
    surprised = last.surprised + rate * (surprise - last.surprised)
    variance = last.variance + rate * (step * step - last.variance)
    return Comparison(surprised, response, last.mean + rate * step, variance) if surprised > 0.8 * rate else None


def hunts(comparison: Comparison, inputs: int) -> bool:
    """Most ticks were surprises, an input has swung by more than its probe, and that has not even halved the errors.

    If the moves alone cause the errors, a model with the wrong timing still credits them with up to a halving. Errors
    that a restless setpoint may have caused prove nothing.
    """
    if comparison.surprised <= 0.5 or comparison.variance[:inputs].max() <= 1:
        return False
    with_moves, without, setpoints = comparison.variance[inputs:].reshape(3, -1).sum(1)
    return bool(4 * with_moves > without and with_moves > 4 * setpoints)
