"""All that a policy is designed from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dapctl.arrays import Array
from dapctl.model import UPSET_OVER_MEAN
from dapctl.practical.characterise.anchor import slopes
from dapctl.practical.design.blur import BlurredCost, MeanCost
from dapctl.practical.design.disturbances import disturbances
from dapctl.practical.dynamics import Dynamics, powers, stationary_covariance
from dapctl.practical.history import SKIPPED, Ticks
from dapctl.practical.identify.fit import Fit
from dapctl.practical.policy import Observer
from dapctl.practical.settings import Settings
from dapctl.practical.spectra import Spectra

_LATELY = 256
_DRAWS = 2, 16
_KEPT = 2.5e4
"""Draws times the coefficients."""
_PROXIMAL = 30.0
"""Probe sizes by which a linear price alone would move an input without limits."""
_LEAST_SPREAD = (1e-3, 0.05)
"""Of a scaled state and a scaled action, when blurring: a kink that nothing blurs would have infinite curvature."""


@dataclass(frozen=True)
class Problem:
    """In the model's scaled units. Only the cost's own signal (x − setpoint, u, du) is in the plant's."""

    settings: Settings
    fit: Fit
    dynamics: Dynamics
    observer: Observer
    cost: MeanCost
    conditions: Array
    """(load, d, setpoint, 1) as they are now."""
    ticks: Ticks
    """Those that the fit rests on."""

    @cached_property
    def hold(self) -> int:
        """Ticks for which an action may have to last: those from one step to the next, but for rare delays."""
        steps = np.flatnonzero(self.ticks.link[-_LATELY:] != SKIPPED)
        return int(np.quantile(np.diff(steps), 0.9)) if len(steps) > 1 else 1

    @cached_property
    def gap(self) -> int:
        """The usual ticks without a reading between two of the slowest priced sensor."""
        priced = self.ticks.readings.T[self.cost.priced[: self.dynamics.states]]
        gaps = [np.diff(np.flatnonzero(np.isfinite(readings))[-_LATELY:]) - 1 for readings in priced]
        return max((int(np.median(one)) for one in gaps if len(one)), default=0)

    @cached_property
    def deviations(self) -> Array:
        """Draws from the fit's posterior, less its coefficients; as many as are worth storing with a policy."""
        return self.fit.deviations(int(np.clip(_KEPT / self.fit.model.coefficients.size, *_DRAWS)))

    @cached_property
    def spectra(self) -> Spectra:
        """Evenly on a log scale, and closely around each resonance of the plant or its load. Large plants get fewer."""
        dynamics = self.dynamics
        poles = np.linalg.eigvals(dynamics.A[: dynamics.outputs, : dynamics.outputs])
        ringing = poles[poles.imag > 5 * np.abs(1 - np.abs(poles))][:8]
        around = np.outer(np.angle(ringing), 1 + np.array([-0.05, -0.02, -0.007, 0.001, 0.007, 0.02, 0.05])).ravel()
        count = int(np.clip(2000 / dynamics.hidden, 40, 160))
        return Spectra(dynamics, np.union1d(np.geomspace(2e-4, np.pi, count), np.minimum(around, np.pi)))

    @property
    def upsets(self) -> float:
        """The share of the noise after a load step that is to be expected on an average tick."""
        return 1 / UPSET_OVER_MEAN ** (1 if self.fit.wandering else 3)

    @cached_property
    def disturbances(self) -> Array:
        return disturbances(self.fit.model, self.ticks, self.upsets)

    @property
    def spread_at_rest(self) -> Array:
        """The covariance of (x, u, du) while the inputs stand still, at the least."""
        return np.diag(np.pad(np.diag(self.innovations), (0, 2 * self.fit.model.inputs)))

    @cached_property
    def signal_scale(self) -> Array:
        """Where the plant is quicker than the model, a move of the straight input takes a smaller one of the real."""
        model, unit, quickness = self.fit.model, self.settings.unit, [1.0]
        if (characteriser := model.characteriser) and characteriser.point is not None:
            quickness = slopes(characteriser, characteriser.point.tolist(), unit)[1]
        return np.concatenate([model.scale[: model.states], unit, unit / quickness])

    @cached_property
    def signal_origin(self) -> Array:
        model, dx = self.fit.model, self.dynamics.states
        setpoint = self.conditions[-1 - dx : -1] * model.scale[:dx]
        return np.concatenate([-setpoint, model.centre[dx : dx + model.inputs], np.zeros(model.inputs)])

    @cached_property
    def u_limits(self) -> tuple[Array, Array]:
        plant, dx = self.settings.plant, self.dynamics.states
        centre = self.fit.model.centre[dx : dx + plant.inputs]
        return (plant.u_min - centre) / self.settings.unit, (plant.u_max - centre) / self.settings.unit

    @cached_property
    def innovations(self) -> Array:
        """Their covariance in ordinary operation."""
        z = slice(self.dynamics.states, 2 * self.dynamics.states)
        covariance: Array = self.observer.covariance[0][z, z] + np.diag(self.fit.model.quiet.sensor)
        return covariance

    @cached_property
    def regressors(self) -> Array:
        """The model's regressors as functions of (ζ, u)."""
        return self.dynamics.regressors[:, : sum(self.dynamics.B.shape)]

    @cached_property
    def proximal(self) -> Array:
        """A slight curvature on whatever has a linear price. Without it, the best path would be infinitely far away."""
        slopes = [np.abs(rows.weight @ rows.directions) for rows in self.cost.rows if rows.kind == "linear"]
        return np.diag(sum(slopes) * self.signal_scale / (2 * _PROXIMAL))

    def model_error(self, weight: Array, regressors: Array) -> Array:
        """The mean of eᵀ·weight·e, where e is the error of a prediction, in the arguments of `regressors`."""
        variance = np.diag(self.fit.scatter)
        shares = np.abs(np.diag(weight)) * variance + 1e-300
        posterior = np.tensordot(shares / shares.sum() / variance, self.fit.posterior, 1)
        return abs(float((weight * self.fit.scatter).sum())) * regressors.T @ posterior @ regressors

    def floored(self, spread: Array) -> Array:
        """A covariance of scaled (x, u, du), made positive definite."""
        plant = self.settings.plant
        return spread + np.diag(np.repeat(_LEAST_SPREAD, (plant.states, 2 * plant.inputs)) ** 2)

    def blurred(self, spread: Array, samples: Array | None = None) -> BlurredCost:
        """The cost under a Gaussian spread of scaled (x, u, du), around each of the `samples` of it if given."""
        scale = self.signal_scale
        return BlurredCost(self.cost, spread * np.outer(scale, scale), None if samples is None else samples * scale)


@dataclass(frozen=True)
class ClosedLoop:
    """How ζ less its target moves under a gain, as the innovations ŵ push it and shift the target."""

    problem: Problem
    K: Array
    by_load: Array
    """From the load to the target's (z, u)."""
    L: Array
    """The estimator's steady gain."""

    @cached_property
    def A(self) -> Array:
        dynamics = self.problem.dynamics
        closed: Array = dynamics.A + dynamics.B @ self.K
        return closed

    @cached_property
    def lift(self) -> Array:
        """From ζ to (ζ, u)."""
        return np.vstack([np.eye(len(self.A)), self.K])

    @cached_property
    def by_innovation(self) -> Array:
        dynamics, gain = self.problem.dynamics, self.L
        pushed: Array = -dynamics.steady[:, : len(self.by_load)] @ self.by_load @ gain[: dynamics.states]
        pushed[: dynamics.outputs] += gain[dynamics.states :]
        return pushed

    @cached_property
    def covariance(self) -> Array:
        """Of ζ."""
        return stationary_covariance(self.A, self.by_innovation @ self.problem.innovations @ self.by_innovation.T)

    @cached_property
    def spread(self) -> Array:
        """The covariance of (x, u, du)."""
        first, S = self.impulses(1)[0], self.problem.innovations
        later = self.problem.dynamics.signals @ self.lift @ self.A
        spread: Array = first @ S @ first.T + later @ self.covariance @ later.T
        return spread

    @cached_property
    def by_push(self) -> Array:
        """From a constant error of the model's equation, not yet taken for a load, to the steady (x, u, du)."""
        dynamics, n = self.problem.dynamics, len(self.A)
        leaky = (1 + 1e-9) * np.eye(n) - self.A  # The loop may keep an integrator that no input reaches.
        return dynamics.signals @ self.lift @ np.linalg.solve(leaky, np.eye(n, dynamics.states))

    def impulses(self, ticks: int) -> Array:
        """The response of (x, u, du) to an innovation, (ticks, signals, states)."""
        dynamics, dx = self.problem.dynamics, self.problem.dynamics.states
        responses = powers(dynamics.signals @ self.lift, self.A, ticks) @ self.by_innovation
        responses[0, :dx] += np.eye(dx) - self.L[dx : 2 * dx]
        return responses
