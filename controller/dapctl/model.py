"""The learned model. Nothing that uses it knows which fit made it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dapctl.arrays import Array, Indices, Mask
from dapctl.nonlinear.characteriser import Characteriser

UPSET_OVER_MEAN = 10.0
"""The load's variance a tick just after a step, over its mean with the steps counted in."""

_NEGLIGIBLE = 0.05
"""A first coefficient below this share of the largest does not end a dead time."""


@dataclass(frozen=True)
class Noise:
    """Covariances a tick, in the model's scaled units."""

    process: Array
    """Of w, (states, states)."""
    drift: Array
    """Of the load's change, (states, states)."""
    sensor: Array
    """The variances of v, (states,)."""
    jump: Array | float = 0.0
    """The variances of a lasting shift of each output, which bypasses the plant's lags."""


@dataclass(frozen=True)
class Model:
    """A difference equation in the true outputs z, the inputs u and the measured disturbances d:

        z[t+1] = Σₖ a[k] z[t−k] + Σₖ b[k] (u, d)[t−k] + load[t] + w[t]
        x[t]   = z[t] + v[t]

    The load is a random walk that starts at `load`. Each signal counts from its `centre`, in units of its `scale`.
    """

    a: Array
    """(lags, states, states)."""
    b: Array
    """(lags, states, inputs + disturbances). A dead time is a run of leading zeros."""
    load: Array
    """(states,)."""
    centre: Array
    """Of (x, u, d), as is `scale`."""
    scale: Array
    inputs: int
    quiet: Noise
    """The noise in ordinary operation."""
    upset: Noise
    """The noise just after a load has stepped."""
    characteriser: Characteriser | None = None
    """If there is one, z and u stand for the signals as it straightens them."""

    @classmethod
    def of_theta(cls, theta: Array, inputs: int) -> Self:
        """The inverse of `theta`, for a plant whose state is measured exactly."""
        dx = len(theta)
        lags = (theta.shape[1] - 1) // (dx + inputs)
        a, b = (np.array(np.hsplit(part, lags)) for part in np.hsplit(theta[:, :-1], [lags * dx]))
        noise = Noise(np.eye(dx), np.zeros((dx, dx)), np.zeros(dx))
        return cls(a, b, theta[:, -1], np.zeros(dx + inputs), np.ones(dx + inputs), inputs, noise, noise)

    @property
    def states(self) -> int:
        return len(self.load)

    @property
    def drives(self) -> int:
        """How many inputs and measured disturbances there are."""
        return len(self.scale) - self.states

    @property
    def lags(self) -> int:
        return max(len(self.a), len(self.b))

    @property
    def exact(self) -> bool:
        """Whether the readings are taken for the outputs themselves, free of noise."""
        return not self.quiet.sensor.any()

    @cached_property
    def coefficients(self) -> Array:
        """(a[0], a[1], …, b[0], b[1], …) side by side. The regressors are laid out likewise."""
        return np.hstack([*self.a, *self.b])

    @property
    def theta(self) -> Array:
        """θ in x[t+1] = θ (x[t], …, x[t−L+1], u[t], …, u[t−L+1], 1), in the plant's units, with d at its centre."""
        dx, du, L = self.states, self.inputs, self.lags
        x_scale, u_scale = self.scale[:dx], self.scale[dx : dx + du]
        a, b = np.zeros((L, dx, dx)), np.zeros((L, dx, du))
        a[: len(self.a)] = x_scale[:, None] * self.a / x_scale
        b[: len(self.b)] = x_scale[:, None] * self.b[..., :du] / u_scale
        x, u = self.centre[:dx], self.centre[dx : dx + du]
        return np.column_stack([*a, *b, x + x_scale * self.load - a.sum(0) @ x - b.sum(0) @ u])

    @cached_property
    def poles(self) -> Array:
        """Their magnitudes."""
        size = len(self.a) * self.states
        return np.abs(np.linalg.eigvals(np.vstack([np.hstack(list(self.a)), np.eye(size - self.states, size)])))

    @cached_property
    def paths(self) -> Mask:
        """Whether each input has any effect on each output's equation, (states, inputs)."""
        paths: Mask = np.count_nonzero(self.b[..., : self.inputs], axis=0) > 0
        return paths

    @cached_property
    def dead_times(self) -> Indices:
        """Whole ticks by which each input or disturbance acts late on each output; 0 where it has no effect."""
        ticks: Indices = (np.abs(self.b) > _NEGLIGIBLE * np.abs(self.b).max(0)).argmax(0)
        return ticks

    @property
    def reaction(self) -> int:
        """Ticks by which feedback has seen an action's effect, and answered it."""
        return 16 + 2 * int(self.dead_times[:, : self.inputs].max())

    def step_responses(self, ticks: int) -> Array:
        """The change of each output after a unit step of each input or disturbance, indexed [tick, output, drive]."""
        L, dx = len(self.a), self.states
        zs, pushes, a = np.zeros((L + ticks, dx, self.drives)), np.cumsum(self.b, axis=0), np.hstack(list(self.a[::-1]))
        for t in range(ticks):
            zs[t + L] = a @ zs[t : t + L].reshape(L * dx, -1) + pushes[min(t, len(pushes) - 1)]
        responses: Array = self.scale[:dx, None] * zs[L - 1 :] / self.scale[dx:]
        return responses
