"""Algorithm 1, line by line. The numbers in the comments are those of the listing.

Its x is the state minus the setpoint, and its u is the applied action minus the base policy. That is the paper's
reduction for a stabilising gain: the plant that it learns is (A + B gain, B).
"""

import math
from collections.abc import Callable

import numpy as np

from dapctl.arrays import Array, Tree, Vector
from dapctl.config import Config
from dapctl.costs import Cost
from dapctl.loop.learner import Job, Learner, Observation
from dapctl.model import Model
from dapctl.paper.parameters import Parameters
from dapctl.paper.ridge import Ridge
from dapctl.paper.subepoch import Resolve, SubEpoch
from dapctl.portrait import Portrait

WILD = 1e6
"""A signal this many times the noise bound would swamp the sums for ever. Its steps count as a gap."""

_NUMBERS = ("due", "_t", "_i", "_j", "_tau_i", "_tau_ij", "_log_det", "_blind", "_wild")
_ARRAYS = ("_M", "_AB", "_u", "_w", "_x", "_setpoint")
_FITS = ("_one_step", "_unrolled", "_epoch_start")


class PaperLearner:
    """A `Learner`. All of lines 5 to 13 run in `observe`, so that a re-solve can be played on the very next line 4."""

    probing = False
    alarm: str | None = None
    _j: int
    _tau_i: int
    _tau_ij: int
    _log_det: float
    """log det V at the start of the epoch."""

    def __init__(self, config: Config) -> None:
        plant, dx, du = config.plant, config.plant.states, config.plant.inputs
        self._gain, self._u_rest = np.array(plant.gain), np.array(plant.u_rest)
        self._setpoint = self._x = np.array(plant.setpoint)
        self._first_cost = config.first_cost
        self._frozen = False
        self.events: list[tuple[str, Tree]] = []
        self._blind = 0
        """For this many more steps, ρ reaches back into a gap."""
        self._wild = 0

        # 1: input.
        self._parameters = given = Parameters.from_config(config.learning)
        H = given.H
        # 2: set.
        self._t = self._i = 0
        self._one_step = Ridge.empty(dx + du, dx, given.lambda_w)
        self._unrolled = Ridge.empty(H * du + (H - 1) * dx, dx, given.lambda_Psi)
        self._AB = self._one_step.fit()
        self._u, self._w = np.zeros((H, du)), np.zeros((H, dx))
        """The last H actions and disturbances, oldest first."""
        self._running = SubEpoch(np.zeros((2 * H + 1, dx)), H)
        self._start_epoch()  # The listing leaves the first epoch undefined. It starts like the others, with Ψ = 0.

    def propose(self, base: Callable[[], Vector]) -> Vector:
        # 4: play u_t = Σ_h M^[h] ŵ_{t−h}.
        u = self._M @ self._w[::-1].ravel()
        whole: Vector = (self._u_rest + self._gain @ np.nan_to_num(self._x - self._setpoint) + u).tolist()
        return whole

    def observe(self, seen: Observation) -> None:
        # 5: observe x_{t+1} and c_t. The listing needs the whole state and action, so a missing entry is a gap.
        linked = seen.elapsed == 1 and not seen.blind and bool(np.isfinite(seen.x + self._x).all())
        self._take(np.array(seen.x), np.array(seen.applied), seen.cost, linked, learning=not self._frozen)

    def _take(self, reading: Array, applied: Array, cost: Cost | None, linked: bool, learning: bool) -> None:
        x, x_next, self._x = self._x - self._setpoint, reading - self._setpoint, reading
        z = np.concatenate([x, applied - self._u_rest - self._gain @ x])
        if linked and max(np.abs(z).max(), np.abs(x_next).max()) <= WILD * self._parameters.W:
            self._step(z, x_next, cost, learning)
            return
        self._wild += linked
        self._u, self._w = np.zeros(self._u.shape), np.zeros(self._w.shape)
        self._blind = self._parameters.H - 1 if self._t else 0

    def _step(self, z: Array, x_next: Array, cost: Cost | None, learning: bool) -> None:
        self._u = np.concatenate([self._u[1:], z[None, len(x_next) :]])
        if learning:
            # 6: calculate (A_t B_t).
            self._one_step.add(z, x_next)
            self._AB = self._one_step.fit()
            # 7: V_{t+1} = V_t + ρ_t ρ_tᵀ.
            if not self._blind:
                self._unrolled.add(np.concatenate([self._u.ravel(), self._w[1:].ravel()]), x_next)
        self._blind = max(self._blind - 1, 0)
        # 8: estimate the noise, projected on the ball of radius W.
        w, W = x_next - self._AB @ z, self._parameters.W
        w *= W / max(math.hypot(*w), W)
        self._w = np.concatenate([self._w[1:], w[None]])
        if learning:
            self._t += 1
            self._running.add(cost, w)
            self._schedule()

    def _schedule(self) -> None:
        t = self._t
        # 9: if det V_{t+1} > 2 det V_{τ_i}.
        if self._unrolled.log_det() > math.log(2) + self._log_det:
            self._start_epoch()
        if t + 1 == self._tau_ij:  # Sub-epoch 2 begins; the steps of sub-epoch 1 are in no sum.
            self._running = self._running.successor()
        # 12: if t + 1 − τ_i > 2 (τ_{i,j} − τ_i).
        if t + 1 - self._tau_i > 2 * (self._tau_ij - self._tau_i):
            # 13: start a new sub-epoch.
            self._j, self._tau_ij = self._j + 1, t + 1
            self._ended, self._running = self._running, self._running.successor()
            # 14: solve the optimistic cost minimisation. See `Resolve`.
            self.due = any(self._ended.costs)

    def _start_epoch(self) -> None:
        H = self._parameters.H
        # 10: start a new epoch.
        self._i, self._j, self._tau_i, self._tau_ij = self._i + 1, 2, self._t + 1, self._t + 1 + 2 * H
        self._M = np.zeros((self._gain.shape[0], H * self._gain.shape[1]))
        # 11: estimate Ψ. The regression is set aside here and solved by the re-solve, as many epochs end without one.
        self._epoch_start = Ridge.restored(self._unrolled.state())
        self._log_det = self._unrolled.log_det()
        self._ended, self.due = self._running.successor(), False

    def learn(self) -> None:
        """Nothing can wait: the next action depends on every line."""

    def aim(self, setpoint: Vector) -> None:
        self._setpoint = np.array(setpoint)

    def steer(self, *, driving: bool, frozen: bool) -> None:
        """Who drives makes no difference, as the applied action is what is learned from."""
        self._frozen = frozen

    def prime(self, xs: Array, us: Array, ds: Array) -> None:
        seen, acted = np.isfinite(xs.sum(1)), np.isfinite(us.sum(1))
        for t in np.flatnonzero(seen):
            linked = bool(t and seen[t - 1] and acted[t - 1])
            self._take(xs[t].copy(), us[t - 1] if linked else self._u_rest, self._first_cost, linked, learning=True)
        self.due = True

    def job(self) -> Job:
        self.due = False
        noises, costs = np.array(self._ended.noises), list(self._ended.costs)
        stamp = {"epoch": self._i, "model": self._theta()}
        return Resolve(self._parameters, self._gain, self._u_rest, self._epoch_start, noises, costs, stamp)

    def adopt(self, plan: Tree) -> None:
        """A plan that outlived its epoch is dropped, as line 10 has set M = 0 since."""
        if plan["policy"] is None or plan["epoch"] != self._i:
            return
        M = np.array(plan["policy"], float)
        if M.shape != self._M.shape or not np.linalg.norm(M) <= self._parameters.radius * (1 + 1e-9):
            raise ValueError(f"M is not a finite {self._M.shape} matrix within the radius")
        self._M = M

    def take_over(self) -> Tree:
        """Its policy is the same in every release."""
        return {}

    def portrait(self) -> Portrait | None:
        return Portrait.of_model(Model.of_theta(self._theta(), len(self._u_rest))) if self._t else None

    def reconsider(self) -> None:
        """The listing decides when to re-solve."""

    def keep_costs(self, other: Learner) -> None:
        if isinstance(other, PaperLearner):
            self._running, self._ended = other._running, other._ended

    def status(self) -> Tree:
        return {"epoch": self._i, "sub_epoch": self._j, "wild_steps": self._wild}

    def state(self) -> Tree:
        state = {name.lstrip("_"): getattr(self, name) for name in _NUMBERS}
        state |= {name[1:]: getattr(self, name).copy() for name in _ARRAYS}
        return state | {name[1:]: getattr(self, name).state() for name in (*_FITS, "_running", "_ended")}

    def restore(self, state: Tree) -> None:
        for name in _NUMBERS:
            setattr(self, name, state[name.lstrip("_")])
        for name in _ARRAYS:
            setattr(self, name, state[name[1:]].copy())
        for name in _FITS:
            setattr(self, name, Ridge.restored(state[name[1:]]))
        self._running = SubEpoch.restored(state["running"], self._parameters.H)
        self._ended = SubEpoch.restored(state["ended"], self._parameters.H)

    def _theta(self) -> Array:
        """(A_t B_t) with the base policy taken out again, in the plant's own coordinates."""
        closed, B = np.hsplit(self._AB, [len(self._AB)])
        A = closed - B @ self._gain
        return np.column_stack([A, B, self._setpoint - A @ self._setpoint - B @ self._u_rest])
