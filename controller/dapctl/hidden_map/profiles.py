"""What the two profiles choose differently: the regressors, the size of the bonus, and when to solve."""

import math

import numpy as np

from dapctl.arrays import Array
from dapctl.hidden_map.settings import Settings
from dapctl.paper.ridge import Ridge
from dapctl.solver.sampled import Samples

_GROWTH = 0.05
"""A practical re-solve is due when the readings, or the costs in the window, have changed by this share."""


class Listing:
    """Algorithm 2 as written: y = Q a, a fixed α, and a solve at every step."""

    def __init__(self, settings: Settings) -> None:
        self._optimism = settings.optimism
        center, scale, _ = settings.decision_set()
        self.regressors = np.column_stack([np.diag(scale), center])
        """The regressors are this matrix times (z, 1)."""
        self.ridge = Ridge.empty(settings.inputs, settings.outputs, settings.ridge or 1.0)
        self.steps = 0

    def add(self, z: Array, y: Array) -> None:
        self.ridge.add(self.regressors @ np.append(z, 1.0), y)
        self.steps += 1

    def fit(self) -> Array:
        """The predicted reading is this matrix times (z, 1)."""
        return self.ridge.fit() @ self.regressors

    def probe(self) -> Array | None:
        """The test point to play next, if any."""
        return None

    def take_turn(self, new_costs: float) -> bool:
        """Whether to solve now, given the share of the window's costs that are new since the last solve."""
        return True

    def alpha(self, samples: Samples, z: Array) -> float:
        return self._optimism


class Practical(Listing):
    """y = Q z + c in scaled coordinates, a probe first, α from the cost's own scale, and few solves."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        d, outputs = settings.inputs, settings.outputs
        self.regressors = np.eye(d + 1)
        # The probe makes V regular, so no ridge is needed that would depend on the units of y.
        self.ridge = Ridge.empty(d + 1, outputs, 1e-10)
        self._probes = np.concatenate([np.zeros((2, d)), np.kron(np.eye(d), [[0.5], [-0.5]])])
        self._origin, self._residuals = np.zeros(outputs), np.zeros((outputs, outputs))
        self._next_step, self._next_log_det = 0.0, -math.inf

    def add(self, z: Array, y: Array) -> None:
        if not self.steps:
            self._origin = y  # Readings far from zero lose no digits.
        regressors = np.append(z, 1.0)
        weights = np.linalg.solve(self.ridge.V, regressors)
        error = y - self._origin - weights @ self.ridge.cross
        self._residuals += np.outer(error, error) / (1 + weights @ regressors)
        super().add(z, y - self._origin)

    def fit(self) -> Array:
        fit = super().fit()
        fit[:, -1] += self._origin
        return fit

    def probe(self) -> Array | None:
        return self._probes[self.steps] if self.steps < len(self._probes) else None

    def take_turn(self, new_costs: float) -> bool:
        log_det = self.ridge.log_det()
        due = self.steps >= self._next_step or log_det > self._next_log_det or new_costs >= _GROWTH
        if due:
            self._next_step, self._next_log_det = (1 + _GROWTH) * self.steps, log_det + math.log(1.5)
        return due

    def alpha(self, samples: Samples, z: Array) -> float:
        """How far one standard deviation of the noise moves the cost at z, times √log t."""
        noise = self._residuals / max(self.steps - len(self.regressors), 1)
        # Principal axes of the correlations: those of the covariance would depend on the units of y.
        spread = np.sqrt(np.diag(noise)) + 1e-150
        sizes, axes = np.linalg.eigh(noise / spread / spread[:, None])
        here = samples.jacobian @ z + samples.offset
        base, changes = samples.costs.evaluate(here)[0].mean(), []
        for axis in (axes * np.sqrt(np.abs(sizes))).T * spread:
            move = np.pad(axis, (0, here.shape[1] - len(axis)))
            changes.append(np.abs(samples.costs.evaluate(np.array([here + move, here - move]))[0].mean(1) - base).max())
        return self._optimism * math.hypot(*changes) * math.sqrt(math.log(self.steps + 1))
