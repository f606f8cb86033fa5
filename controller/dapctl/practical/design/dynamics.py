"""The fitted model in state-space form, in scaled coordinates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dapctl.arrays import Array
from dapctl.config.plant import PlantConfig


@dataclass(frozen=True)
class Dynamics:
    """ζ[t+1] = A ζ[t] + B u[t] + E (constant + w[t]), with ζ[t] = (x[t], …, x[t−L+1], u[t−1], …).

    ζ holds at least one past action, which costs on `du` need. E = [I; 0] is implied: w enters the first rows.
    """

    A: Array
    B: Array
    regressors: Array
    """Picks the model's regressors from (ζ, u)."""
    signals: Array
    """Forms (x, u, du) from (ζ, u)."""

    @classmethod
    def of(cls, slopes: Array, plant: PlantConfig) -> Self:
        dx, du, L = plant.states, plant.inputs, plant.lags
        n = L * dx + max(L - 1, 1) * du
        pick = np.eye(n + du)
        xs, past, u = pick[: L * dx], pick[L * dx : n], pick[n:]
        regressors = np.vstack([xs, u, past[: (L - 1) * du]])
        step = np.vstack([slopes @ regressors, xs[:-dx], u, past[:-du]])
        return cls(step[:, :n], step[:, n:], regressors, np.vstack([xs[:dx], u, u - past[:du]]))


@dataclass(frozen=True)
class ClosedLoop:
    """The dynamics under u = K ζ + v."""

    dynamics: Dynamics
    K: Array

    @cached_property
    def A(self) -> Array:
        return self.dynamics.A + self.dynamics.B @ self.K

    @cached_property
    def lift(self) -> Array:
        """From ζ to (ζ, u), at v = 0."""
        return np.vstack([np.eye(len(self.A)), self.K])

    @cached_property
    def rest(self) -> Array:
        """From a constant push on ζ to the steady (ζ, u)."""
        return self.lift @ np.linalg.inv(np.eye(len(self.A)) - self.A)

    @cached_property
    def rest_by_offset(self) -> Array:
        """From v to the steady (ζ, u)."""
        n, du = self.dynamics.B.shape
        return self.rest @ self.dynamics.B + np.eye(n + du, du, -n)

    def spread(self, noise: Array) -> Array:
        """The stationary covariance of ζ, summed by doubling; over 4,096 ticks, so that it is always finite."""
        X, power = np.zeros_like(self.A), self.A
        X[: len(noise), : len(noise)] = noise
        for _ in range(12):
            X, power = X + power @ X @ power.T, power @ power
            if not 1e-4 < np.abs(power).max() < 1e4:
                break
        return X


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())
