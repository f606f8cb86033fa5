"""The Kalman filter, which turns readings into the state ξ = (load, ζ) and the innovations ŵ.

    ξ⁻ = transition (ξ, u, d)        ŵ = x − C ξ⁻        ξ = ξ⁻ + L ŵ

An ordinary tick uses the steady gain L. Any other is left to `Kalman`.
"""

from collections.abc import Callable
from math import hypot, isnan

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.model import Model
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.history import Ticks
from dapctl.practical.policy import Observer
from dapctl.practical.run.circuit import Circuit
from dapctl.practical.run.kalman import Estimate, Kalman


class Estimator:
    def __init__(self, model: Model, dynamics: Dynamics, observer: Observer, bound: float) -> None:
        """`bound` is the largest innovation that is believed at once, in standard deviations."""
        self._model, self._kalman, dx = model, Kalman(model, dynamics, observer, bound), model.states
        self._run, self._ordinary_scores, self._next = self._ordinary_tick(dynamics, observer.gain[0])

        self.values = np.concatenate([model.load, np.zeros(len(self._next) - dx)])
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
        size = hypot(*(self._ordinary_scores if self.ordinary else self._scores).tolist())
        return size * size

    def begin(self, x: Vector, applied: Vector, d: Vector) -> None:
        """Start with no knowledge of the ticks before, except the load."""
        self.restore(self._kalman.first(self.values, self._scaled(x + applied + d)))
        self._scores, self.ordinary = np.zeros(len(x)), False

    def foresee(self, signals: Vector) -> Array | None:
        """The values after (x, u, d), if that tick would be an ordinary one. The array is soon overwritten."""
        return self._next if self._covariance is None and self._run(self.values, signals) else None

    def step(self, x: Vector, applied: Vector, d: Vector) -> None:
        """Take x[t], with NaN where a reading is missing, and (u, d)[t−1]."""
        if self._covariance is None and self._run(self.values, x + applied + d):
            self.values, self.ordinary = self._next.copy(), True
            return
        estimate, self._scores, self.wild, _ = self._kalman.update(self.state(), self._scaled(x + applied + d))
        self.values, self._covariance, self._clipped = estimate.values, estimate.covariance, estimate.clipped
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

    def _ordinary_tick(self, dynamics: Dynamics, gain: Array) -> tuple[Callable[[Array, Vector], bool], Array, Array]:
        """From the values and (x, u, d) in the plant's units, to whether no average passes its threshold; and the
        arrays in which that leaves the innovations' scores and the next values.
        """
        model, kalman, dx, size = self._model, self._kalman, self._model.states, len(dynamics.transition)
        circuit = Circuit(size, kalman.weight.size, dx, model.drives)
        state, averages, x, drives = circuit.inputs
        own, driven = np.hsplit(dynamics.transition, [size])
        driven, origin = driven / model.scale[dx:], model.centre[:dx] / model.scale[:dx]
        predicted = circuit.stage((own, state), (driven, drives), constant=-driven @ model.centre[dx:])
        innovation = circuit.stage(
            (np.diag(1 / model.scale[:dx]), x), (-np.eye(dx, size, dx), predicted), constant=-origin
        )
        scores = circuit.stage((np.diag(1 / kalman.expected), innovation))
        corrected = circuit.stage((np.eye(size), predicted), (gain, innovation))
        weights = np.vstack([np.diag(row) for row in kalman.weight / np.sqrt(kalman.steady[0])])
        averaged = circuit.stage((weights, innovation), (np.diag(kalman.keep.repeat(dx)), averages))
        program = circuit.program(scores, averaged)
        return program.run, program.memory[scores], program.memory[corrected.start :]


def present_load(model: Model, dynamics: Dynamics, observer: Observer, bound: float, ticks: Ticks) -> Array:
    """The estimate after these ticks."""
    estimator, du = Estimator(model, dynamics, observer, bound), model.inputs
    for linked, x, drives in zip(ticks.linked.tolist(), ticks.readings.tolist(), ticks.drives.tolist(), strict=True):
        (estimator.step if linked else estimator.begin)(x, drives[:du], drives[du:])
    return estimator.values[: model.states]
