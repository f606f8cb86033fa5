"""Would the policy hold the plant if the model were wrong? It is tried on other models that the data allow."""

import numpy as np

from dapctl.arrays import Array
from dapctl.practical.design.problem import Problem
from dapctl.practical.dynamics import growth

RISK = 0.1
"""The share of the draws that a policy may fail to hold."""

_FEWEST_PAIRS = 2
_EFFORT = 5e6
"""Pairs of draws times the cube of the loop's order. Large plants get fewer draws."""
_PATIENCE = 64
"""A loop holds if it cannot grow by a factor e within so many ticks, or early on within about two sub-epochs."""


class Trial:
    """The closed loops of a policy, which believes its model, with plants that differ from it."""

    def __init__(self, problem: Problem) -> None:
        self._problem, dynamics, fit = problem, problem.dynamics, problem.fit
        order = len(dynamics.transition) + dynamics.outputs
        deviations = problem.deviations[: max(int(_EFFORT / order**3), _FEWEST_PAIRS)]
        self._draws = fit.model.coefficients + np.concatenate([deviations, -deviations])
        self._tolerated = 1 / float(np.clip(fit.count / 3, 8, _PATIENCE))

    def failures(self, feedback: Array, gain: Array) -> float:
        """The share of the draws that grow under u = feedback @ ξ, with this gain of the observer.

        Those that grow as fast under the base policy are known to be wrong, and do not count.
        """
        rates = growth(self._loops(self._draws, feedback, gain))
        if (rates > self._tolerated).any():
            rates -= np.maximum(growth(self._base_loops()), 0.0)
        return float(np.mean(rates > self._tolerated))

    def _loops(self, coefficients: Array, feedback: Array, gain: Array) -> Array:
        """The transition of (ξ, the plant's own z and its past), for each plant."""
        dynamics = self._problem.dynamics
        dx, h, size = dynamics.states, dynamics.hidden, len(dynamics.transition)
        estimate, true = np.vsplit(np.eye(size + dynamics.outputs), [size])
        u = feedback @ estimate
        plant = self._plants(coefficients, np.vstack([true, estimate[h:], u]))[:, : dynamics.outputs]
        predicted = dynamics.transition[:, : size + len(u)] @ np.vstack([estimate, u])
        corrected = predicted + np.pad(gain, ((0, size - h), (0, 0))) @ (plant[:, :dx] - predicted[dx : 2 * dx])
        return np.concatenate([corrected, plant], axis=1)

    def _base_loops(self) -> Array:
        problem, (n, du) = self._problem, self._problem.dynamics.B.shape
        gain = problem.settings.base_gain(problem.fit.model.scale[: problem.dynamics.states])[:du]
        return self._plants(self._draws, np.vstack([np.eye(n), np.pad(gain, ((0, 0), (0, n - gain.shape[1])))]))

    def _plants(self, coefficients: Array, state: Array) -> Array:
        """Each plant's next ζ, given its (ζ, u) as rows."""
        dynamics = self._problem.dynamics
        following = np.tile(np.hstack([dynamics.A, dynamics.B]) @ state, (len(coefficients), 1, 1))
        following[:, : dynamics.states] = coefficients @ (self._problem.regressors @ state)
        return following
