"""The Kalman filter, which turns readings into the state ξ = (load, ζ) and the innovations ŵ.

    ξ⁻ = transition (ξ, u, d)        ŵ = x − C ξ⁻        ξ = ξ⁻ + L ŵ

An ordinary tick uses the steady gain L. Any other is left to `Kalman`.
"""

from collections.abc import Callable
from math import hypot

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.model import Model
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.history import Ticks
from dapctl.practical.policy import Observer
from dapctl.practical.repeats import Repeats
from dapctl.practical.run.circuit import Circuit
from dapctl.practical.run.kalman import Estimate, Kalman


class Estimator:
    def __init__(self, model: Model, dynamics: Dynamics, observer: Observer, bound: float) -> None:
        """`bound` is the largest innovation that is believed at once, in standard deviations."""
        self._model, self._kalman, dx = model, Kalman(model, dynamics, observer, bound), model.states
        self._d_centre = model.centre[dx + model.inputs :].tolist()
        self._run, self._ordinary_scores, self._next = self._ordinary_tick(dynamics, observer.gain[0])

        self.values = np.concatenate([model.load, np.zeros(len(self._next) - dx)])
        self._covariance: Array | None = None
        self._clipped = np.zeros(dx)
        self._patience = observer.patience
        self._repeats: Repeats | None = None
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
        self.restore(self._kalman.first(self.values, self._scaled(x + applied + d)))
        self._scores, self.ordinary = np.zeros(len(x)), False
        self._repeats = None if self._patience is None else Repeats.at(np.array(x))

    def foresee(self, signals: Vector) -> Array | None:
        """The values after (x, u, d), if that tick would be an ordinary one. The array is soon overwritten."""
        steady = self._covariance is None and self._repeats is None
        return self._next if steady and self._run(self.values, signals) else None

    def step(self, x: Vector, applied: Vector, d: Vector) -> None:
        """Take x[t], with NaN where a reading is missing, and (u, d)[t−1]."""
        if self._repeats and self._patience is not None:
            self._repeats = self._repeats.after(np.array(x), self._patience)
            x = np.where(self._repeats.counts, np.nan, x).tolist()
        if self._covariance is None and self._run(self.values, x + applied + d):
            self.values, self.ordinary = self._next.copy(), True
            return
        estimate, self._scores, self.wild, stepping = self._kalman.update(self.state(), self._scaled(x + applied + d))
        self.values, self._covariance, self._clipped = estimate.values, estimate.covariance, estimate.clipped
        self.ordinary, self.stepped = False, self.stepped or stepping or self.wild > 0

    def filled(self, d: Vector) -> Vector:
        """A disturbance that has never been read counts as the model's centre, where it has no effect."""
        return [value if value == value else centre for value, centre in zip(d, self._d_centre, strict=True)]

    def state(self) -> Estimate:
        return Estimate(self.values, self._covariance, self._clipped, self._repeats)

    def restore(self, estimate: Estimate) -> None:
        self.values, self._covariance, self._clipped = estimate.values, estimate.covariance, estimate.clipped
        self.wild, self._repeats = int(estimate.clipped.max()), estimate.repeats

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
