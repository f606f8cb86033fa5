"""From the estimate to the action.

    u[t] = target + K (ζ[t] − target) + Σ M[h] ŵ[t−h]

The target follows the load, the measured disturbances and the setpoint. The state ζ is a sum over all past
innovations ŵ, so K ζ is the infinite tail of the paper's sum. While the error is small and the predicted path keeps
every limit, all of it is one matrix product.
"""

import numpy as np

from dapctl.arrays import Array, Mask, Vector
from dapctl.config.plant import PlantConfig
from dapctl.loop.ahead import Ahead
from dapctl.practical.design.plan import Horizon
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.policy import SPANS, Gain, Policy
from dapctl.practical.run.constrain import Constraints, Path
from dapctl.practical.run.preview import Preview, Skill

_SOON = 16
_SHARE = 0.3
"""A change of the setpoint within `_SOON` ticks of the dead time counts as an error of this share of its size."""
_ROUNDING = 1e-6


class Feedback:
    """Its memory is (the estimator's values, older innovations, d, setpoint, back-offs, 1), in plant units."""

    def __init__(self, policy: Policy, dynamics: Dynamics, plant: PlantConfig) -> None:
        """Raises ValueError if the policy is not finite."""
        model, (n, du), dx = policy.model, dynamics.B.shape, dynamics.states
        self.horizon = Horizon(model, dynamics)
        self._policy, self._constraints, self._preview = policy, Constraints(policy, plant), Preview(self.horizon)
        backoffs = 2 * dx * bool(len(policy.limited))
        sizes = [dx, n, dx, (len(SPANS) - 1) * dx, policy.M.shape[1] - dx, model.drives - du, dx, backoffs]
        load, state, latest, _, older, d, setpoint, backoff, one = np.vsplit(np.eye(sum(sizes) + 1), np.cumsum(sizes))
        self._older = slice(sum(sizes[:4]), sum(sizes[:5]))
        self._shifted = np.r_[dx + n : 2 * dx + n, self._older][: sizes[4]]
        self._u_centre, self._u_scale = model.centre[dx : dx + du], model.scale[dx : dx + du]

        d = (d - model.centre[dx + du :, None] * one) / model.scale[dx + du :, None]
        setpoint = (setpoint - model.centre[:dx, None] * one) / model.scale[:dx, None]
        target = policy.target.free @ np.vstack([load, d, setpoint, one])
        self._to_state = dynamics.steady[:, : dx + du]
        state = state - dynamics.steady[:, dx + du :] @ d
        extra = policy.M * np.tile(policy.observer.thresholds[0], policy.M.shape[1] // dx) @ np.vstack([latest, older])
        self._parts, self._ends = np.vstack([target, state, extra]), (dx + du, dx + du + n)

        gain, error = policy.gains[0], state - self._to_state @ target
        action = self._u_scale[:, None] * (target[dx:] + gain.K @ error + extra) + self._u_centre[:, None] * one
        errors = policy.errors @ error / gain.reach
        change = gain.plan.by_state @ error + gain.plan.by_action @ extra
        free = target - np.outer(policy.target.moves @ policy.target.slope, one)
        excess = self._constraints.excess(gain.plan, free, change, backoff, one)
        self._product = np.vstack([action, errors - one, -errors - one, excess, -one])
        if not np.isfinite(self._product).all():
            raise ValueError("it holds numbers that are not finite")
        self._memory, self._du = one[0].copy(), du
        self._limits = np.array([plant.u_min, plant.u_max])
        self.held: Mask | None = None
        """The inputs whose limits held back the target of the last plan."""

    @property
    def innovations(self) -> Array:
        """The last H − 1, newest first, each over its threshold."""
        older: Array = self._memory[self._older].copy()
        return older

    @innovations.setter
    def innovations(self, innovations: Array) -> None:
        self._memory[self._older] = innovations

    def take(self, values: Array, signals: Vector) -> None:
        """The estimator's values, and (d, setpoint, back-offs)."""
        memory, older = self._memory, self._older
        memory[: older.start], memory[older.stop : -1] = values, signals

    def direct(self) -> Vector | None:
        """The action if the first gain suits the error and no limit binds."""
        product = self._product.dot(self._memory)
        checks = product[self._du :]
        u: Vector | None = product[: self._du].tolist() if checks[checks.argmax()] <= 0 else None
        return u

    def planned(self, backoff: Vector, ahead: Ahead | None, skill: Skill | None) -> tuple[Gain, Path]:
        """With the target within the limits, the gain that suits the error, and a path that keeps the limits."""
        policy, constraints, parts, (a, b) = self._policy, self._constraints, self._parts.dot(self._memory), self._ends
        best, extra, bounds = parts[:a], parts[b:], constraints.bounds(backoff, ahead)
        moves, price = (
            policy.target.moves,
            (0.0 if ahead is None or ahead.price is None else ahead.price[0]) - policy.price,
        )
        free, charge = best - moves @ policy.target.slope, price * self._u_scale @ moves[-self._du :]
        target, multipliers = constraints.target(free - moves @ charge, bounds)
        self.held = None if multipliers is None else multipliers[-self._du :] != 0
        error, outlook = parts[a:b] - self._to_state @ target, ahead and self._preview.outlook(ahead, skill)

        size = np.abs(policy.errors @ error).max(initial=0.0)
        if outlook and outlook.setpoint is not None and len(policy.errors):
            soon = outlook.setpoint[: len(policy.model.b) + _SOON] * policy.priced / (policy.target.spread + 1e-3)
            size = max(size, _SHARE * np.abs(soon).max())
        gain = next(gain for gain in policy.gains if not size > gain.reach)

        plan = gain.plan
        values = np.concatenate([target, np.zeros(self._du)])[plan.signal] + plan.by_state @ error
        values = values + plan.by_action @ extra
        # The plan's knots only come near the gain's own path. While no limit binds, the gain itself is played.
        exact = target[-self._du :] + gain.K @ error + extra
        rounding = (exact - values[: self._du]) * (multipliers is None)
        if multipliers is not None:
            # The slope of the gain's own quadratic at the target. Away from a kink, the cost itself is steeper.
            slope = charge + 2 * (target - free) @ gain.W[:a, :a] @ moves
            values = values + plan.by_pressure @ constraints.pressure(slope, multipliers)
        if outlook:
            values = values + self._preview.shift(gain, outlook)
        path = constraints.path(plan, values, bounds)
        if path.values is values:
            values[: self._du] = values[: self._du] + rounding if path.solved else exact
        return gain, path

    def in_units(self, u: Array) -> Array:
        """An action that is at a limit but for rounding is put exactly there."""
        u = self._u_centre + self._u_scale * u
        for limit in self._limits:
            u = np.where(np.abs(u - limit) < _ROUNDING * self._u_scale, limit, u)
        return u

    def advance(self) -> None:
        """After the action has been sent: make room for the next innovation."""
        self._memory[self._older] = self._memory[self._shifted]
