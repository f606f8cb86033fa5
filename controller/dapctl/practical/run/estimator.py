"""The Kalman filter, which turns readings into the state ξ = (load, ζ) and the innovations ŵ.

    ξ⁻ = transition (ξ, u, d)        ŵ = x − C ξ⁻        ξ = ξ⁻ + L ŵ

An ordinary tick uses the steady gain L.
"""

from math import hypot, isnan

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.model import Model
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.policy import Observer
from dapctl.practical.run.kalman import Estimate, Kalman


class Estimator:
    def __init__(self, model: Model, dynamics: Dynamics, observer: Observer, bound: float) -> None:
        """`bound` is the largest innovation that is believed at once, in standard deviations."""
        self._model, self._kalman, dx = model, Kalman(model, dynamics, observer, bound), model.states
        self.values = np.concatenate([model.load, np.zeros(len(dynamics.A) + self._kalman.weight.size)])
        self._covariance: Array | None = None
        self._clipped = np.zeros(dx)
        self.wild = 0
        """The longest run of clipped innovations that is going on."""
        self.ordinary = False
        """The last tick had every reading, and none was a surprise."""
        self._scores = np.zeros(dx)

    @property
    def energy(self) -> float:
        """Of the last innovations, in the variances that are to be expected."""
        size = hypot(*self._scores.tolist())
        return size * size

    def begin(self, x: Vector, applied: Vector, d: Vector) -> None:
        """Start with no knowledge of the ticks before, except the load."""
        self.restore(self._kalman.first(self.values, self._scaled(x + applied + d)))
        self._scores, self.ordinary = np.zeros(len(x)), False

    def step(self, x: Vector, applied: Vector, d: Vector) -> None:
        """Take x[t], with NaN where a reading is missing, and (u, d)[t−1]."""
        signals = self._scaled(x + applied + d)
        if self._covariance is None and (found := self._kalman.steadily(self.values, signals)):
            (self.values, self._scores), self.ordinary = found, True
        else:
            estimate, self._scores = self._kalman.update(self.state(), signals)
            self.restore(estimate)
            self.ordinary = False

    def believed(self, x: Vector) -> tuple[Vector, Vector]:
        """The last readings, with the estimate for each that was missing or wild; and with wild ones clipped."""
        if not self.wild and not isnan(sum(x)):
            return x, x
        model, dx = self._model, len(x)
        estimate, most = (
            model.centre[:dx] + model.scale[:dx] * self.values[dx : 2 * dx],
            model.scale[:dx] * self._kalman.farthest,
        )
        bounded = np.where(
            np.isnan(x), estimate, np.where(self._clipped > 0, np.clip(x, estimate - most, estimate + most), x)
        )
        return np.where(self._clipped > 0, estimate, bounded).tolist(), bounded.tolist()

    def state(self) -> Estimate:
        return Estimate(self.values, self._covariance, self._clipped)

    def restore(self, estimate: Estimate) -> None:
        self.values, self._covariance, self._clipped = estimate.values, estimate.covariance, estimate.clipped
        self.wild = int(estimate.clipped.max())

    def _scaled(self, signals: Vector) -> Array:
        scaled: Array = (np.array(signals) - self._model.centre) / self._model.scale
        return scaled
