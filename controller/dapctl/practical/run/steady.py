"""The steady filters that run beside the Kalman filter, on the readings that it has believed. All is linear.

One is the robust law's: its state ξ', and its innovations in the basis λ. The other has the Kalman filter's fast gain,
so that it soon takes up any load, and it runs twice. On the readings alone, its innovation is how they have `moved`.
On the inputs alone, it is how the model has `promised` that they would. The supervisor compares the two.
"""

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.policy import Policy


class SteadyFilters:
    def __init__(self, policy: Policy, dynamics: Dynamics) -> None:
        self._policy, self._dynamics, self._weights = policy, dynamics, policy.evidence_weights
        self._at_rest, dx = at_rest(policy, dynamics), dynamics.states
        h, size = dynamics.hidden, len(dynamics.transition)
        self._inputs = np.isin(np.arange(len(policy.model.scale)), dx + np.arange(policy.model.inputs))
        self._past_inputs = np.r_[np.zeros(h), (dynamics.steady @ self._inputs)[h - dx :]] > 0
        # The fast filter's two passes share one past. That of the inputs counts only in the second.
        lengths = size, len(policy.robust.basis.A), size, h
        self.values = np.zeros(sum(lengths) + 3 * dx)
        self._robust, self._basis, self._by_readings, self._by_inputs, rest = np.split(self.values, np.cumsum(lengths))
        self.evidence = rest.reshape(3, dx)
        """(moved, promised, a lagged copy of that), in standard deviations."""

    def begin(self, estimate: Array, raw: Vector) -> None:
        """From the Kalman filter's first values, and (x, u, d) outside any frame."""
        scaled, dynamics = self._scaled(raw), self._dynamics
        self.values[:] = 0.0
        self._robust[:] = estimate[: len(self._robust)]
        past = (dynamics.steady @ scaled)[dynamics.outputs :]
        self._by_readings[:] = np.r_[self._at_rest @ (scaled * ~self._inputs), past]
        self._by_inputs[:] = self._at_rest @ (scaled * self._inputs)

    def step(self, seen: Vector, raw: Vector) -> None:
        """Take x[t] and (u, d)[t−1] as the policy sees them, and then again outside any frame."""
        robust, fast, pace = self._policy.robust, self._policy.observer.gain[1], self._policy.pace
        h, inputs, unframed = len(fast), self._past_inputs, self._scaled(raw)
        self._robust[:], innovation = self._follow(self._robust, self._scaled(seen), robust.L)
        self._basis[:] = robust.basis.A @ self._basis + robust.basis.B @ innovation

        of_inputs = self._by_readings * inputs
        of_inputs[:h] = self._by_inputs
        first, moved = self._follow(self._by_readings * ~inputs, unframed * ~self._inputs, fast)
        second, missed = self._follow(of_inputs, unframed * self._inputs, fast)
        self._by_readings[:], self._by_inputs[:] = np.where(inputs, second, first), second[:h]
        evidence = self.evidence
        evidence[2] += (1 - pace.lag) * (evidence[1] - evidence[2])
        evidence[:2] = pace.smoothing * evidence[:2] + self._weights * np.array([moved, -missed])

    def memory(self, estimate: Array) -> Array:
        """The robust law's, beside the Kalman filter's values."""
        h = self._dynamics.hidden
        return np.concatenate([self._robust[:h] - estimate[:h], self._basis])

    def _follow(self, state: Array, signals: Array, L: Array) -> tuple[Array, Array]:
        """The next state of a filter with this gain, and its innovation."""
        dx = self._dynamics.states
        state = self._dynamics.transition @ np.concatenate([state, signals[dx:]])
        innovation = signals[:dx] - state[dx : 2 * dx]
        state[: len(L)] += L @ innovation
        return state, innovation

    def _scaled(self, signals: Vector) -> Array:
        scaled: Array = (np.array(signals) - self._policy.model.centre) / self._policy.model.scale
        return scaled


def at_rest(policy: Policy, dynamics: Dynamics) -> Array:
    """From constant (x, u, d) to the hidden state of the fast filter."""
    fast, (h, dx) = policy.observer.gain[1], policy.observer.gain[1].shape
    corrected = np.eye(h) - fast @ np.eye(dx, h, dx)
    pushed = np.hstack([fast, corrected[:, dx : 2 * dx] @ policy.model.b.sum(0)])
    state: Array = np.linalg.solve(np.eye(h) - corrected @ dynamics.transition[:h, :h], pushed)
    return state
