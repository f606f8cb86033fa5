"""All that a policy is designed from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dapctl.arrays import Array
from dapctl.practical.design.blur import BlurredCost, MeanCost
from dapctl.practical.design.dynamics import Dynamics
from dapctl.practical.identify.fit import Fit
from dapctl.practical.identify.noise import Noise
from dapctl.practical.settings import Settings

_LEAST_SPREAD = (1e-3, 0.05)
"""Of a scaled state and a scaled action, when blurring: a kink that nothing blurs would have infinite curvature."""


@dataclass(frozen=True)
class Problem:
    """Scaled coordinates count from the fit's centre, in the fit's scale. Signals for the cost are in plant units."""

    settings: Settings
    fit: Fit
    noise: Noise
    cost: MeanCost
    setpoint: Array

    @cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics.of(self.fit.slopes, self.settings.plant)

    @cached_property
    def x_centre(self) -> Array:
        return self.fit.centre[: self.settings.plant.states]

    @cached_property
    def x_scale(self) -> Array:
        return self.fit.scale[: self.settings.plant.states]

    @cached_property
    def u_centre(self) -> Array:
        plant = self.settings.plant
        return self.fit.centre[-plant.states - plant.inputs : -plant.states]

    @cached_property
    def u_limits(self) -> tuple[Array, Array]:
        plant, unit = self.settings.plant, self.settings.unit
        return (plant.u_min - self.u_centre) / unit, (plant.u_max - self.u_centre) / unit

    @cached_property
    def signal_origin(self) -> Array:
        return np.concatenate([self.x_centre - self.setpoint, self.u_centre, np.zeros_like(self.u_centre)])

    @cached_property
    def signal_scale(self) -> Array:
        return np.concatenate([self.x_scale, self.settings.unit, self.settings.unit])

    @cached_property
    def to_signal(self) -> Array:
        """From scaled (ζ, u) to the signal, less its origin."""
        return self.signal_scale[:, None] * self.dynamics.signals

    @cached_property
    def exposure(self) -> Array:
        """V^(−1/2) on (ζ, u), with the symmetric root: how far a point lies outside what the data have shown."""
        sizes, axes = np.linalg.eigh(self.fit.scatter)
        root: Array = (axes / np.sqrt(np.maximum(sizes, 0) + self.settings.ridge_model)) @ axes.T
        return root @ self.dynamics.regressors

    def doubt(self, stakes: Array) -> Array:
        """The mean cost of the model's error, as a quadratic form in (ζ, u), if an error e in x costs eᵀ·stakes·e."""
        variance, pick = np.diag(self.fit.noise), self.dynamics.regressors
        shares = np.diag(stakes) * variance + 1e-300
        mean_doubt = np.tensordot(shares / shares.sum() / variance, self.fit.doubts, 1)
        return float((stakes * self.fit.noise).sum()) * pick.T @ mean_doubt @ pick

    def blurred(self, spread: Array) -> BlurredCost:
        """The cost under a covariance of scaled (ζ, u)."""
        plant = self.settings.plant
        least = np.repeat(_LEAST_SPREAD, (plant.states, 2 * plant.inputs)) * self.signal_scale
        return BlurredCost(self.cost, self.to_signal @ spread @ self.to_signal.T + np.diag(least**2))
