"""The disturbance-action policy, as one matrix product a tick.

    ŵ[t−1] = clip(x[t] − model(ζ[t−1], u[t−1]))
    ζ[t]   = the model's state, moved by ŵ[t−1]
    u[t]   = v + K̂ ζ[t] + Σ M[h] ŵ[t−h] + gain (x[t] − ζ[t])

ζ is a sum over all past ŵ, so K̂ ζ is the infinite tail of Σ M[h] ŵ[t−h]. While no ŵ is clipped, ζ holds the readings
themselves. A reading that the model cannot explain moves it only by the bound on ŵ.
"""

from math import hypot

import numpy as np

from dapctl.arrays import Array, Tree, Vector
from dapctl.config.plant import PlantConfig
from dapctl.practical.design.dynamics import spectral_radius
from dapctl.practical.run.ladder import Ladder
from dapctl.practical.run.target import Target

MOST_DOUBLINGS = 8
"""The bound on ŵ doubles with each tick in a row that it clips, so that a real jump is soon followed."""


class Policy:
    """Its memory is the vector (x[t], u[t−1], ζ[t−1], ŵ[t−2], …, ŵ[t−H], 1), in plant units."""

    def __init__(self, plan: Tree, plant: PlantConfig, setpoint: Vector) -> None:
        """Raises ValueError if the plan is not finite, does not fit the plant, or does not stabilise its own model."""
        dx, du, L = plant.states, plant.inputs, plan["lags"]
        theta, K, M = plan["model"], plan["K"], plan["M"]
        n, self._dx, self._du, self._lags = K.shape[1], dx, du, L
        pick = np.eye(dx + du + n + M.shape[1] - dx + 1)
        x, applied, xs, us, older, one = np.split(pick, np.cumsum([dx, du, L * dx, n - L * dx, M.shape[1] - dx]))
        regressors = np.vstack([xs, applied, us[: (L - 1) * du], one])
        self._predict = theta @ regressors
        w = np.vstack([x - self._predict, older])
        state = np.vstack([x, xs[:-dx], applied, us[:-du]])
        action = K @ state + M @ w - np.outer(K @ plan["state_centre"] - plan["u_centre"], one)
        read = [action, x / plan["spread"][:, None], plan["gauge"] @ w[:dx], plan["exposure"] @ regressors]
        # The product's last entries are laid out as the next tick's memory; x[t+1] and u[t] overwrite the spare rows.
        self._matrix = np.vstack([*read, np.zeros((dx + du, len(pick))), state, w[:-dx], one])
        self._read = sum(map(len, read))
        self._ends = du, du + dx, du + 2 * dx
        self._constants = self._matrix[: du + dx, -1].copy()

        loop = np.vstack([self._predict, xs[:-dx], applied, us[:-du]])
        if not np.isfinite(self._matrix).all():
            raise ValueError("it holds numbers that are not finite")
        self._state = slice(dx + du, dx + du + n)
        A, B, gains = loop[:, self._state], loop[:, dx : dx + du], np.array([K, *plan["gentler"]])
        if spectral_radius(A + B @ gains) >= 1:
            raise ValueError("it does not stabilise its own model")
        self._ladder = Ladder(gains, A, B, np.eye(du, n, L * dx), plant.u_rate) if len(gains) > 1 else None
        self._gain, self._spread, self._bound = np.array(plant.gain), plan["spread"], plan["noise_bound"]
        self._latest = M[:, :dx]
        self._target = Target(plan["follower"])
        self.aim(setpoint)
        if not np.isfinite(self._matrix[:, -1]).all():
            raise ValueError("its constant term is not finite")

        self.memory: Array = np.zeros(len(pick))
        self.clipped = 0
        """Ticks in a row on which ŵ was clipped."""
        self.distance = self.surprise = self.novelty = 0.0
        """Of the last tick: x from its target, in spreads; ŵ in noise sizes; and ‖V^(−1/2) z‖."""
        self.seen: Vector = []
        """The two vectors behind `surprise` and `novelty`; empty if the tick had no ŵ, or a wild one."""

    def aim(self, setpoint: Vector) -> None:
        x, u, v = self._target.at(setpoint)
        self._matrix[: len(self._constants), -1] = self._constants + np.concatenate([v, -x / self._spread])
        self._steady = np.concatenate([*[x] * self._lags, *[u] * max(self._lags - 1, 1)])

    def begin(self, x: Vector, applied: Vector) -> Vector:
        """The action when nothing is known of the ticks before."""
        dx, du, L = self._dx, self._du, self._lags
        known = [*x, *applied, *x * L, *applied * max(L - 1, 1)]
        self.memory = np.r_[known, np.zeros(len(self.memory) - len(known) - 1), 1.0]
        product = self._matrix @ self.memory
        product[:du] -= self._latest @ (x - self._predict @ self.memory)  # This tick has no ŵ.
        self.clipped, self.surprise, self.novelty, self.seen = 0, 0.0, 0.0, []
        self.distance = hypot(*product[du : du + dx])
        return self._softened(product[:du].tolist())

    def step(self, x: Vector, applied: Vector) -> Vector:
        """The action for the tick after the last one."""
        (a, b, c), read, memory = self._ends, self._read, self.memory
        memory[:b] = x + applied
        product = self._matrix.dot(memory)
        values: Vector = product[:read].tolist()
        self.distance, self.surprise, self.novelty = hypot(*values[a:b]), hypot(*values[b:c]), hypot(*values[c:])
        if self.surprise > self._bound:
            return self._step_clipped()
        self.memory, self.clipped, self.seen = product[read:], 0, values[b:]
        return self._softened(values[:a]) if self._ladder else values[:a]

    def _step_clipped(self) -> Vector:
        memory, dx = self.memory, self._dx
        x, expected = memory[:dx].copy(), self._predict @ memory
        # A prediction far outside the data is itself uncertain.
        bound = self._bound * 2.0 ** min(self.clipped, MOST_DOUBLINGS) * hypot(1.0, self.novelty)
        self.clipped = self.clipped + 1 if self.surprise > bound else 0
        memory[:dx] = expected + (x - expected) * min(1.0, bound / self.surprise)
        product = self._matrix @ memory
        self.memory, self.seen = product[self._read :], []
        return self._softened((product[: self._du] + self._gain @ (x - memory[:dx])).tolist())

    def _softened(self, u: Vector) -> Vector:
        return self._ladder.soften(u, self.memory[self._state] - self._steady) if self._ladder else u
