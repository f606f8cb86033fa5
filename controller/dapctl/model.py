"""A learned model in the plant's own units."""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array


@dataclass(frozen=True)
class Model:
    """x[t+1] = theta @ (x[t], …, x[t−L+1], u[t], …, u[t−L+1], 1), with L = `lags`."""

    theta: Array
    lags: int

    @property
    def states(self) -> int:
        return len(self.theta)

    @property
    def inputs(self) -> int:
        return (len(self.theta[0]) - 1) // self.lags - self.states

    def predict(self, xs: Array, us: Array) -> Array:
        """The next state, from the last L states and actions, a row each, oldest first."""
        regressors: Array = np.concatenate([xs[::-1].ravel(), us[::-1].ravel(), [1.0]])
        return self.theta @ regressors

    def step_responses(self, steps: int) -> Array:
        """Change of each state after a unit step of each input, indexed [tick, state, input]."""
        L = self.lags
        xs, us = np.zeros((L + steps, self.states, self.inputs)), np.zeros((L + steps, self.inputs, self.inputs))
        us[L - 1 :] = np.eye(self.inputs)
        for t in range(steps):
            xs[t + L] = self.theta[:, :-1] @ np.concatenate([*xs[t : t + L][::-1], *us[t : t + L][::-1]])
        return xs[L - 1 :]
