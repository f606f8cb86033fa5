"""The Kalman filter, which turns readings into the state ξ = (load, ζ) and the innovations ŵ.

    ξ⁻ = transition (ξ, u, d)        ŵ = x − C ξ⁻        ξ = ξ⁻ + L ŵ

An ordinary tick uses the steady gain. A missing reading is left out of the update, and the covariance is then
followed tick by tick until it has settled again. So it is after innovations too large for the noise, which mean
that the load has stepped: the filter takes on the covariance of one that expects such steps, and follows fast.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import hypot

import numpy as np

from dapctl.arrays import Array, Mask, Vector
from dapctl.model import Model
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.history import Ticks
from dapctl.practical.policy import SPANS, Observer
from dapctl.practical.run.circuit import Circuit

_SETTLED = 0.005
"""The covariance has settled when that of each innovation is within this share of its steady value."""
_UNKNOWN = 100.0
"""At a start, the variance of each past output, in units of an innovation's."""
_WIDENING = 8.0
"""The bound on an innovation grows by this factor with each tick in a row that it clips, to follow a real jump."""
_WIDEST = 1e12
_LONE = 3.0


@dataclass(frozen=True)
class Estimate:
    """All that the filter remembers."""

    values: Array
    """ξ, then the averages of the innovations, each over its threshold."""
    covariance: Array | None
    """The observer's pair, after the last reading; None in the steady state."""
    clipped: Array
    """For each sensor, its readings in a row whose innovation was clipped."""


class Estimator:
    def __init__(self, model: Model, dynamics: Dynamics, observer: Observer, bound: float) -> None:
        """`bound` is the largest innovation that is believed at once, in standard deviations."""
        self._model, self._dynamics, self._observer, self._bound = (
            model,
            dynamics,
            observer,
            np.maximum(bound, observer.thresholds[0]),
        )
        dx, h, self.size = model.states, dynamics.hidden, len(dynamics.transition)
        self._z, self._A = slice(dx, 2 * dx), dynamics.transition[:h, :h]
        self._steady = np.diagonal(observer.covariance, axis1=1, axis2=2)[:, self._z] + model.quiet.sensor
        self._expected = np.sqrt(self._steady[int(observer.wandering)])
        self._rescale = np.sqrt(self._steady[0]) / self._expected
        self._noise = model.quiet.sensor + 1e-10 * self._steady[0]
        self._keep = 1 - 1 / np.array(SPANS)[:, None]
        self._weight = np.sqrt(1 - self._keep**2) / observer.thresholds
        self._owner = np.concatenate([np.arange(dx), dynamics.steady[: dynamics.outputs].argmax(1)])

        self._d_centre = model.centre[dx + model.inputs :].tolist()
        self._run, self._ordinary_scores, self._next = self._ordinary_tick()

        self.values = np.concatenate([model.load, np.zeros(len(self._next) - dx)])
        self._covariance: Array | None = None
        self._clipped = np.zeros(dx)
        self.stepped = False
        """The load has stepped, or a reading was wild, since this was last cleared."""
        self.wild = 0
        """The longest run of clipped innovations that is going on."""
        self.ordinary = False
        """The last tick had every reading, and none was a surprise."""
        self._scores = np.zeros(dx)

    @property
    def energy(self) -> float:
        """Of the last innovations, in the variances that are to be expected."""
        size = hypot(*(self._ordinary_scores if self.ordinary else self._scores).tolist())
        return size * size

    def begin(self, x: Vector, applied: Vector, d: Vector) -> None:
        """Start with no knowledge of the ticks before, except the load."""
        model, dynamics, dx = self._model, self._dynamics, self._model.states
        signals = (np.array(x + applied + d) - model.centre) / model.scale
        missing = np.isnan(signals[:dx])
        signals[:dx][missing] = self.values[self._z][missing]
        self.values = np.concatenate([self.values[:dx], dynamics.steady @ signals, np.zeros(self._weight.size)])
        unknown = np.concatenate([np.zeros(dx), _UNKNOWN * self._steady[1][self._owner[dx:]]])
        level = self._owner[:, None] == self._owner
        covariance = self._observer.covariance[[int(self._observer.wandering), 1]] + np.diag(unknown)
        covariance[:, dx:, dx:] += _UNKNOWN * level[dx:, dx:] * missing[self._owner[dx:]]
        self._covariance, _ = self._corrected(covariance, ~missing, self._noise)
        self._clipped, self._scores, self.wild, self.ordinary = np.zeros(dx), np.zeros(dx), 0, False

    def foresee(self, signals: Vector) -> Array | None:
        """The values after (x, u, d), if that tick would be an ordinary one. The array is soon overwritten."""
        return self._next if self._covariance is None and self._run(self.values, signals) else None

    def step(self, x: Vector, applied: Vector, d: Vector) -> None:
        """Take x[t], with NaN where a reading is missing, and (u, d)[t−1]."""
        if self._covariance is None and self._run(self.values, x + applied + d):
            self.values, self.ordinary = self._next.copy(), True
        else:
            self.ordinary = False
            self._filter((np.array(x + applied + d) - self._model.centre) / self._model.scale)

    def filled(self, d: Vector) -> Vector:
        """A disturbance that has never been read counts as the model's centre, where it has no effect."""
        return [value if value == value else centre for value, centre in zip(d, self._d_centre, strict=True)]

    def state(self) -> Estimate:
        return Estimate(self.values, self._covariance, self._clipped)

    def restore(self, estimate: Estimate) -> None:
        self.values, self._covariance, self._clipped = estimate.values, estimate.covariance, estimate.clipped
        self.wild = int(estimate.clipped.max())

    def _ordinary_tick(self) -> tuple[Callable[[Array, Vector], bool], Array, Array]:
        """From the values and (x, u, d) in the plant's units, to whether no average passes its threshold; and the
        arrays in which that leaves the innovations' scores and the next values.
        """
        model, dx, size = self._model, self._model.states, self.size
        circuit = Circuit(size, self._weight.size, dx, model.drives)
        state, averages, x, drives = circuit.inputs
        own, driven = np.hsplit(self._dynamics.transition, [size])
        driven, origin = driven / model.scale[dx:], model.centre[:dx] / model.scale[:dx]
        predicted = circuit.stage((own, state), (driven, drives), constant=-driven @ model.centre[dx:])
        innovation = circuit.stage(
            (np.diag(1 / model.scale[:dx]), x), (-np.eye(dx, size, dx), predicted), constant=-origin
        )
        scores = circuit.stage((np.diag(1 / self._expected), innovation))
        corrected = circuit.stage((np.eye(size), predicted), (self._observer.gain[0], innovation))
        weights = np.vstack([np.diag(row) for row in self._weight / np.sqrt(self._steady[0])])
        averaged = circuit.stage((weights, innovation), (np.diag(self._keep.repeat(dx)), averages))
        program = circuit.program(scores, averaged)
        return program.run, program.memory[scores], program.memory[corrected.start :]

    def _filter(self, signals: Array) -> None:
        """The general tick, on the scaled (x, u, d)."""
        model, observer, z, dx = self._model, self._observer, self._z, self._model.states
        x = signals[:dx]
        seen = x == x
        state = self._dynamics.transition @ np.concatenate([self.values[: self.size], signals[dx:]])
        P = observer.covariance if self._covariance is None else self._A @ self._covariance @ self._A.T + observer.noise
        innovation = np.where(seen, x - state[z], 0.0)
        variance = np.maximum(P.diagonal(0, 1, 2)[:, z] + model.quiet.sensor, 1e-24)
        ordinary, upset = np.sqrt(variance)
        scores, excess = innovation / ordinary, np.abs(innovation) / (self._bound * upset)
        self._scores, noise = scores * self._rescale, self._noise + 1e-12 * variance[1]
        if not observer.wandering:  # Where no load has ever stepped, one large innovation is just a heavy tail.
            scores = np.where(self._clipped > 0, scores, np.clip(scores, -_LONE, _LONE))
        if self.wild or max(excess.tolist()) > 1:
            excess /= np.minimum(_WIDENING**self._clipped, _WIDEST)
            # Clipping is the same as taking the reading to be so much noisier, which keeps the covariance true.
            noise += variance[1] * np.maximum(excess - 1, 0.0)
            self._clipped = np.where(excess > 1, np.minimum(self._clipped + 1, 100), self._clipped * ~seen)
            self.wild = int(self._clipped.max())

        averages = self._keep * self.values[self.size :].reshape(-1, dx) + self._weight * scores
        beyond = np.abs(averages) > 1
        if stepping := bool(np.count_nonzero(beyond)):
            part = (stepped := beyond.any(0))[self._owner]
            P = np.array([P[0] * np.outer(~part, ~part) + P[1] * np.outer(part, part), P[1]])
            averages[:, stepped] = 0.0
        self.stepped |= stepping or self.wild > 0

        count, self._covariance = np.count_nonzero(seen), P
        if count:
            self._covariance, gain = self._corrected(P, seen, noise)
            state[: len(gain)] += gain @ innovation[seen]
        self.values = np.concatenate([state, averages.ravel()])
        if count == dx and not (stepping or self.wild) and np.abs(variance / self._steady - 1).max() < _SETTLED:
            self._covariance = None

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


def follow(estimator: Estimator, ticks: Ticks, *, begin: bool) -> None:
    """Run over recorded ticks. The estimator has already seen the first, unless it is to `begin` there."""
    rows, before = (part.tolist() for part in (ticks.linked, ticks.x, ticks.applied, ticks.d)), None
    for linked, x, applied, measured in zip(*rows, strict=True):
        d = measured and estimator.filled(measured)
        if linked and before is not None:
            estimator.step(x, applied, before)
        elif begin or before is not None:
            estimator.begin(x, applied, d)
        before = d
