"""All that a re-solve hands to the loop. Everything is in the model's scaled units.

n is the length of the state ζ of `Dynamics`, and h that of the hidden part of the estimator's state ξ = (load, ζ).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dapctl.arrays import Array, Indices
from dapctl.model import Model
from dapctl.portrait import Loop, Portrait
from dapctl.practical.basis import Basis

SPANS = 1.0, 4.0, 32.0
"""Ticks over which the innovations are averaged, to see whether the load has stepped."""
_MOST_UPSET = 9.0
"""A wrong model takes its errors for huge loads. The supervisor must not, or it would go deaf when it is needed."""


@dataclass(frozen=True)
class Observer:
    """The Kalman filter in its steady state. Each pair is (in ordinary operation, just after a load step)."""

    noise: Array
    """The covariances that a tick adds to the hidden state, (2, h, h)."""
    covariance: Array
    """Of the hidden state before a reading, (2, h, h)."""
    gain: Array
    """From an innovation to the correction of the hidden state, (2, h, states)."""
    thresholds: Array
    """Standard deviations at which each average of each innovation means a step, (len(SPANS), states)."""
    wandering: bool
    """The load is not to be trusted at a start."""


@dataclass(frozen=True)
class Target:
    """Where the plant is to rest: the steady (z, u) of least cost, from a quadratic model of that cost."""

    free: Array
    """From (load, d, setpoint, 1) to the best (z, u), as long as the same limits bind."""
    moves: Array
    """The steady states are free + moves @ v, and cost slope · v + ½‖v‖² more."""
    slope: Array
    """Zero, unless a limit held the best (z, u) back."""
    room: Array
    """How far each steady input stays from its limits, so that feedback can hold an unstable plant."""
    spread: Array
    """The standard deviation of each reading around its target."""


@dataclass(frozen=True)
class Plan:
    """The path that a gain takes from a state, at the points where limits are checked, and the ways to change it.

    Each row is an entry of (z, u, du) at some tick, less its target. The first rows are this tick's u.
    """

    signal: Indices
    """Which entry of (z, u, du) each row is."""
    tick: Indices
    by_state: Array
    """From ζ less its target, (rows, n)."""
    by_memory: Array
    """From the law's memory."""
    by_pressure: Array
    """From the multipliers of the target's limits."""
    by_correction: Array
    """From a correction ν of the planned actions, which costs ‖ν‖²."""
    actions: Array
    """From ν to the planned actions."""
    spread: Array
    """The standard deviation that noise gives each row of z."""


@dataclass(frozen=True)
class Gain:
    """u = target + K (ζ − target). A departure v from that costs vᵀGv."""

    K: Array
    G: Array
    W: Array
    """The quadratic form in (z, u, du) that it was matched to."""
    reach: float
    """The largest error that it is meant for."""
    plan: Plan


@dataclass(frozen=True)
class Law:
    """u = target + K (ζ − target) + M memory."""

    gains: tuple[Gain, ...]
    """For errors of rising size. A quadratic cost needs only one."""
    errors: Array
    """From ζ less its target to the errors that the next action can still change, in units of the noise."""
    M: Array


@dataclass(frozen=True)
class Robust:
    """The law that keeps the margins. It is linear: u = F ξ' + M λ, where ξ' is the state of a steady filter, and λ
    holds that filter's innovations ŵ in a small basis.
    """

    L: Array
    basis: Basis
    M: Array
    law: Law
    """The same around the Kalman filter's state ξ, so that limits are kept on the best estimate. Its memory is the
    hidden part of ξ' − ξ, then λ."""


@dataclass(frozen=True)
class Pace:
    """The supervisor's time scales, which follow from the model's dead time."""

    rate: float
    """The share of the evidence that one tick can replace."""
    smoothing: float
    """The share of itself that the evidence keeps. Noise must have left it before the answer to that noise arrives."""
    lag: float
    """The share of itself that the lagged copy of a promise keeps."""
    patience: int
    """Ticks that the inputs are given to turn an error round."""
    unstable: bool
    """The model needs feedback, so a lower gain is no refuge."""
    keen: bool
    """There is a keen law."""
    bearable: float
    """The relative error of the model at which the keen law may turn unstable."""

    @classmethod
    def of(cls, model: Model, gap: int, keen: bool, bearable: float) -> Self:
        dead_time = gap + int(model.dead_times[:, : model.inputs].max())
        smoothing, lag = float(np.exp(-2.5 / (dead_time + 1e-9))), 1 - 1 / (2 + dead_time / 3)
        return cls(
            1 / (8 + dead_time), smoothing, lag, model.reaction + 2 * gap, bool(model.poles.max() > 1), keen, bearable
        )


@dataclass(frozen=True)
class Policy:
    model: Model
    observer: Observer
    target: Target
    keen: Law | None
    """None if it may not be played. Its memory is the Kalman filter's last H innovations, each over its threshold."""
    bearable: float
    """As in `Pace`."""
    robust: Robust
    priced: Array
    """1 for each output that the cost depends on, else 0."""
    limited: Indices
    """The outputs whose floor and ceiling it can keep."""
    price: Array
    """The scheduled price of each input that its target takes for granted, in the plant's units."""
    deviations: Array
    """Errors that the model's coefficients may have, as in `Portrait`."""
    holds: Array | None
    """Of the sensors, as in `repeats`; None if every reading is fresh."""
    gap: int
    """The usual ticks without a reading between two of the slowest priced sensor."""
    room: float
    """How many probe sizes the action may lie beyond those that the plant has lately borne."""
    follows: bool
    """Whether the target's quadratic model holds for any setpoint."""
    usual_error: Array
    """Of each output, in the plant's units."""

    @cached_property
    def pace(self) -> Pace:
        return Pace.of(self.model, self.gap, self.keen is not None, self.bearable)

    @property
    def evidence_weights(self) -> Array:
        """They give the fast filter's smoothed innovations unit variance."""
        dx = self.model.states
        quiet, upset = np.diagonal(self.observer.covariance, axis1=1, axis2=2)[:, dx : 2 * dx] + self.model.quiet.sensor
        variances = np.minimum(upset, _MOST_UPSET * quiet)
        weights: Array = np.sqrt((1 - self.pace.smoothing**2) / variances)
        return weights

    @property
    def distance_weights(self) -> Array:
        """From the errors of the priced outputs, in the plant's units, to a root mean square in usual errors."""
        weights: Array = self.priced / np.sqrt(max(self.priced.sum(), 1)) / self.usual_error
        return weights

    @property
    def portrait(self) -> Portrait:
        robust, T = self.robust, self.target.free
        steady = Loop(robust.law.gains[0].K, robust.L[None], T, (robust.basis.A, robust.basis.B, robust.M))
        keen = Loop(self.keen.gains[0].K, self.observer.gain, T) if self.keen else steady
        return Portrait(self.model, self.deviations, keen, steady)
