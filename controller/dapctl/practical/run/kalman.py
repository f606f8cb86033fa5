"""A tick of the Kalman filter: an ordinary one, or one with missing readings, wild ones, and steps of the load.

A missing reading is left out of the update, and the covariance is then followed tick by tick until it has settled
again. So it is after innovations too large for the noise, which mean that the load has stepped: the filter takes on
the covariance of one that expects such steps, and follows fast.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dapctl.arrays import Array, Mask
from dapctl.model import Model
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.policy import SPANS, Observer

SETTLED = 0.005
"""The covariance has settled when that of each innovation is within this share of its steady value."""
UNKNOWN = 100.0
"""At a start, the variance of each past output, in units of an innovation's."""
WIDENING = 8.0
"""The bound on an innovation grows by this factor with each tick in a row that it clips, to follow a real jump."""
WIDEST = 1e12
LONE = 3.0


@dataclass(frozen=True)
class Estimate:
    """All that the filter remembers."""

    values: Array
    """ξ, then the averages of the innovations, each over its threshold."""
    covariance: Array | None
    """The observer's pair, after the last reading; None in the steady state."""
    clipped: Array
    """For each sensor, its readings in a row whose innovation was clipped."""


class Update(NamedTuple):
    estimate: Estimate
    scores: Array
    """The innovations, in the standard deviations that are to be expected."""


class Kalman:
    """Signals are the scaled (x, u, d), with NaN for a missing reading."""

    def __init__(self, model: Model, dynamics: Dynamics, observer: Observer, bound: float) -> None:
        """`bound` is the largest innovation that is believed at once, in standard deviations."""
        self._dynamics, self._observer, self._sensor = dynamics, observer, model.quiet.sensor
        dx, self._size = model.states, len(dynamics.transition)
        self._z = slice(dx, 2 * dx)
        self.bound: Array = np.maximum(bound, observer.thresholds[0])
        self.steady: Array = np.diagonal(observer.covariance, axis1=1, axis2=2)[:, self._z] + self._sensor
        """The variances of the innovations, in ordinary operation and after a step."""
        self.farthest: Array = WIDENING * self.bound * np.sqrt(self.steady[1])
        """From its estimate, of a wild reading that is taken as evidence against the model."""
        self.expected: Array = np.sqrt(self.steady[int(observer.wandering)])
        self.keep: Array = 1 - 1 / np.array(SPANS)[:, None]
        self.weight: Array = np.sqrt(1 - self.keep**2) / observer.thresholds
        """Each average keeps a share of itself, and takes in the innovation with this weight."""
        self.deviation: Array = np.sqrt(self.steady[0])
        self._noise = self._sensor + 1e-10 * self.steady[0]
        self._owner = np.concatenate([np.arange(dx), dynamics.steady[: dynamics.outputs].argmax(1)])

    def first(self, values: Array, signals: Array) -> Estimate:
        """With no knowledge of the ticks before, except the load among the `values`."""
        dx, observer = self._z.start, self._observer
        missing = np.isnan(signals[:dx])
        signals = np.concatenate([np.where(missing, values[self._z], signals[:dx]), signals[dx:]])
        values = np.concatenate([values[:dx], self._dynamics.steady @ signals, np.zeros(self.weight.size)])
        unknown = np.concatenate([np.zeros(dx), UNKNOWN * self.steady[1][self._owner[dx:]]])
        level = self._owner[:, None] == self._owner
        covariance = observer.covariance[[int(observer.wandering), 1]] + np.diag(unknown)
        covariance[:, dx:, dx:] += UNKNOWN * level[dx:, dx:] * missing[self._owner[dx:]]
        return Estimate(values, self._corrected(covariance, ~missing, self._noise)[0], np.zeros(dx))

    def steadily(self, values: Array, signals: Array) -> tuple[Array, Array] | None:
        """The next values and the scores, by the steady gain. None if a reading is missing or a surprise."""
        dx, z = self._z.start, self._z
        state = self._dynamics.transition @ np.concatenate([values[: self._size], signals[dx:]])
        innovation = signals[:dx] - state[z]
        averages = self.keep * values[self._size :].reshape(-1, dx) + self.weight * innovation / self.deviation
        if not np.abs(averages).max() <= 1:
            return None
        state[: len(self._owner)] += self._observer.gain[0] @ innovation
        return np.concatenate([state, averages.ravel()]), innovation / self.expected

    def update(self, last: Estimate, signals: Array) -> Update:
        observer, transition, z, h = self._observer, self._dynamics.transition, self._z, len(self._owner)
        x, A, clipped = signals[: z.start], transition[:h, :h], last.clipped
        seen = x == x
        state = transition @ np.concatenate([last.values[: self._size], signals[len(x) :]])
        P = observer.covariance if last.covariance is None else A @ last.covariance @ A.T + observer.noise
        innovation = np.where(seen, x - state[z], 0.0)
        variance = np.maximum(P.diagonal(0, 1, 2)[:, z] + self._sensor, 1e-24)
        ordinary, upset = np.sqrt(variance)
        scores, excess = innovation / ordinary, np.abs(innovation) / (self.bound * upset)
        noise, wild = self._noise + 1e-12 * variance[1], 0
        # Where no load has ever stepped, one large innovation is just a heavy tail.
        counted = scores if observer.wandering else np.where(clipped > 0, scores, np.clip(scores, -LONE, LONE))
        if np.count_nonzero(clipped) or max(excess.tolist()) > 1:
            excess /= np.minimum(WIDENING**clipped, WIDEST)
            # Clipping is the same as taking the reading to be so much noisier, which keeps the covariance true.
            noise += variance[1] * np.maximum(excess - 1, 0.0)
            clipped = np.where(excess > 1, np.minimum(clipped + 1, 100), clipped * ~seen)
            wild = int(clipped.max())

        averages = self.keep * last.values[self._size :].reshape(-1, len(x)) + self.weight * counted
        beyond = np.abs(averages) > 1
        if stepping := bool(np.count_nonzero(beyond)):
            part = (stepped := beyond.any(0))[self._owner]
            P = np.array([P[0] * np.outer(~part, ~part) + P[1] * np.outer(part, part), P[1]])
            averages[:, stepped] = 0.0

        if count := np.count_nonzero(seen):
            P, gain = self._corrected(P, seen, noise)
            state[:h] += gain @ innovation[seen]
        settled = count == len(x) and not (stepping or wild) and np.abs(variance / self.steady - 1).max() < SETTLED
        estimate = Estimate(np.concatenate([state, averages.ravel()]), None if settled else P, clipped)
        return Update(estimate, scores * self.deviation / self.expected)

    def _corrected(self, P: Array, seen: Mask, noise: Array) -> tuple[Array, Array]:
        """The pair of covariances after these sensors' readings, and the gain of the first.

        L = P Cᵀ (C P Cᵀ + R)⁻¹, and P becomes P − L C P.
        """
        rows = self._z.start + seen.nonzero()[0]
        CP, noise = P.take(rows, 1), noise[seen]
        S = CP.take(rows, 2)
        gains = CP / (S + noise) if len(rows) == 1 else np.linalg.solve(S + np.diag(noise), CP)
        P = P - CP.mT @ gains
        return (P + P.mT) / 2, gains[0].T
