"""A loop that is given by its differential equations, and how they are integrated."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl_sim.plants.nonlinear.dynamics import Dynamics, delayed

Rows = Sequence[Array]

_LONGEST_DEAD_TIME = 64
_STEP_TEST = 600
"""Both in ticks."""


class Physics(ABC):
    """One input u, one output, an unmeasured load and perhaps a measured disturbance d. Times are in seconds."""

    dt: ClassVar[float]
    span: ClassVar[tuple[float, float]]
    """The outputs for which `steady` holds."""
    d_span: ClassVar[tuple[float, float] | None] = None
    """The same for d, if there is one."""
    noise_in_proportion: ClassVar[bool] = False

    @abstractmethod
    def rates(self, state: Array, u: Array, load: Array, d: Array) -> Rows:
        """The derivative of each row of the state. Row 0 is the output, before its dead time."""

    @abstractmethod
    def steady(self, y: Array, d: Array) -> tuple[Array, Rows]:
        """The input that holds the output y under no load, and the state there."""

    @abstractmethod
    def dead_time(self, state: Array) -> Array | float: ...

    def flow(self, u: Array) -> Array:
        """The valve's characteristic, in any unit."""
        return u

    def confined(self, state: Array) -> Array:
        """The state within its physical bounds."""
        return state


@dataclass(frozen=True)
class Integrated(Dynamics):
    """Heun's method, a step a tick, from the steady state at (y, d). The hidden state ends in the delayed output."""

    physics: Physics
    y: float
    d: float

    def at_rest(self, each: tuple[int, ...]) -> tuple[Array, Array]:
        y = np.full(each, self.y)
        _, state = self.physics.steady(y, np.full(each, self.d))
        return np.array([*state, y]), np.full((_LONGEST_DEAD_TIME, *each), self.y)

    def outputs(self, hidden: Array) -> Array:
        return hidden[-1, ..., None]

    def advance(self, hidden: Array, line: Array, u: Array, load: Array, d: Array) -> Array:
        physics, state, dt = self.physics, hidden[:-1], self.physics.dt
        held = u[..., 0], load[0], d[0] if len(d) else d
        first = np.array(physics.rates(state, *held))
        second = np.array(physics.rates(physics.confined(state + dt * first), *held))
        following = np.empty_like(hidden)
        following[:-1] = state = physics.confined(state + dt / 2 * (first + second))
        line[-1] = state[0]
        following[-1] = delayed(line, physics.dead_time(state) / dt)
        return following

    def sensed(self, x: Array, noise: Array) -> Array:
        return x * np.exp(noise) if self.physics.noise_in_proportion else x + noise

    def step_test(self, *, of_d: bool = False) -> Tree:
        """One lag and a dead time, from when a small step of u, or of d, has 28% and 63% of its effect."""
        size, dt = 1e-4, self.physics.dt
        u, _ = self.physics.steady(np.array([self.y]), np.array([self.d]))
        u, d = u + size * (not of_d), np.array([self.d + size * of_d])
        hidden, in_transit = self.at_rest(())
        line, response = np.append(in_transit, np.empty(_STEP_TEST)), np.zeros(1 + _STEP_TEST)
        for t in range(_STEP_TEST):
            hidden = self.advance(hidden, line[t : t + 1 + len(in_transit)], u, np.zeros(1), d)
            response[t + 1] = (hidden[-1] - self.y) / size
        reached = np.maximum.accumulate(response / response[-1])
        early, late = dt * np.interp([0.283, 0.632], reached, np.arange(len(reached)))
        lag = 1.5 * (late - early)
        return {"gain": response[-1], "lags": [lag], "delay": max(late - lag, 0.0)}
