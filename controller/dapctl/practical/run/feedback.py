"""From the estimate to the action.

    u[t] = target + K (ζ[t] − target) + Σ M[h] ŵ[t−h]

The target follows the load, the measured disturbances and the setpoint. The state ζ is a sum over all past
innovations ŵ, so K ζ is the infinite tail of the paper's sum. While the error is small and the predicted path keeps
every limit, all of it is affine.
"""

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.config.plant import PlantConfig
from dapctl.loop.ahead import Ahead
from dapctl.practical.policy import Gain, Law, Plan, Policy
from dapctl.practical.run.constrain import Constraints, Path
from dapctl.practical.run.preview import Preview, Skill, price_slope

ROUNDING = 1e-6


class Feedback:
    def __init__(self, policy: Policy, law: Law, preview: Preview, plant: PlantConfig) -> None:
        model, self._dynamics = policy.model, preview.horizon.dynamics
        dx, du = model.states, model.inputs
        self._policy, self._law, self._constraints, self._preview = policy, law, Constraints(policy, plant), preview
        self._u_centre, self._u_scale = model.centre[dx : dx + du], model.scale[dx : dx + du]
        self._to_state, self._du = self._dynamics.steady[:, : dx + du], du
        self._best, self._error = np.zeros(dx + du), np.zeros(len(self._to_state))
        self.memory = np.zeros(law.M.shape[1])
        """To be filled in before `take`."""
        self._limits = np.array([plant.u_min, plant.u_max])
        self.held = False
        """A limit shaped the last plan."""

    def limit_actions(self, low: Vector, high: Vector, rate: Vector) -> None:
        """Where the limits move from tick to tick."""
        self._constraints.limit_actions(low, high, rate)
        self._limits = np.array([low, high])

    @property
    def lowest(self) -> Array:
        lowest: Array = self._limits[0]
        return lowest

    @property
    def target(self) -> Vector:
        """The steady (z, u) of the last action before any limit, in the plant's units."""
        model, size = self._policy.model, len(self._best)
        target: Vector = (model.centre[:size] + model.scale[:size] * self._best).tolist()
        return target

    def take(self, values: Array, d: Vector, setpoint: Vector) -> None:
        """The estimator's values, and the conditions in the plant's units."""
        model, dx, size = self._policy.model, len(setpoint), len(self._best)
        drives, aim = (d - model.centre[size:]) / model.scale[size:], (setpoint - model.centre[:dx]) / model.scale[:dx]
        self._best = self._policy.target.free @ np.concatenate([values[:dx], drives, aim, [1.0]])
        self._error = values[dx : dx + len(self._error)] - self._dynamics.steady @ np.concatenate([self._best, drives])

    def plain(self, backoff: Vector) -> Vector | None:
        """The action, if the first gain suits, and no limit binds the target or the path toward that."""
        target, law, gain = self._policy.target, self._law, self._law.gains[0]
        free = self._best - target.moves @ target.slope
        values = np.concatenate([free, self._toward(free, gain.plan, self._error)])
        below, above = self._constraints.allowed(gain.plan, backoff)
        if (np.abs(law.errors @ self._error) > gain.reach).any() or not ((-below <= values) & (values <= above)).all():
            return None
        action = self._best[-self._du :] + gain.K @ self._error + law.M @ self.memory
        u: Vector = (self._u_centre + self._u_scale * action).tolist()
        return u

    def planned(
        self, backoff: Vector, ahead: Ahead | None, skill: Skill | None, slopes: Vector | None
    ) -> tuple[Gain, Path]:
        """With the target within the limits, the gain that suits the error, and a path that keeps the limits.

        `slopes` are those of setpoints that ramp.
        """
        policy, law, constraints, best = self._policy, self._law, self._constraints, self._best
        bounds, a = constraints.bounds(backoff, ahead), len(best)
        moves = policy.target.moves
        free, charge = best - moves @ policy.target.slope, price_slope(policy, ahead)
        target, multipliers = constraints.target(wanted := free - moves @ charge, bounds)
        # An unstable plant is not pressed against a limit, so its target gives way only once the path needs it to.
        if multipliers is not None and policy.target.room.any():
            plan = law.gains[0].plan
            if constraints.clear_at_end(plan, self._toward(wanted, plan, self._error_from(wanted)), multipliers):
                target, multipliers = wanted, None
        error, outlook = self._error_from(target), ahead and self._preview.outlook(ahead, skill)

        size = np.abs(law.errors @ error).max(initial=0.0)
        if outlook and len(law.errors):
            size = max(size, outlook.as_error(policy))
        gain = next(gain for gain in law.gains if not size > gain.reach)

        plan = gain.plan
        values = self._toward(target, plan, error)
        # The plan's knots only come near the gain's own path. While no limit binds, the gain itself is played.
        exact = target[-self._du :] + gain.K @ error + law.M @ self.memory
        rounding = (exact - values[: self._du]) * (multipliers is None)
        if multipliers is not None:
            # The slope of the gain's own quadratic at the target. Away from a kink, the cost itself is steeper.
            slope = charge + 2 * (target - free) @ gain.W[:a, :a] @ moves
            values = values + plan.by_pressure @ constraints.pressure(slope, multipliers)
        if outlook:
            values = values + self._preview.shift(gain, outlook)
        if slopes:
            values = values + self._preview.by_ramp(gain) @ slopes
        path = constraints.path(plan, values, bounds)
        self.held = multipliers is not None or path.values is not values
        if path.values is values:
            values[: self._du] = values[: self._du] + rounding if path.solved else exact
        return gain, path

    def _error_from(self, target: Array) -> Array:
        error: Array = self._error + self._to_state @ (self._best - target)
        return error

    def _toward(self, target: Array, plan: Plan, error: Array) -> Array:
        """The rows of a plan, before any limit."""
        steady = np.concatenate([target, np.zeros(self._du)])[plan.signal]
        values: Array = steady + plan.by_state @ error + plan.by_memory @ self.memory
        return values

    def in_units(self, u: Array) -> Array:
        """An action that is at a limit but for rounding is put exactly there."""
        u = self._u_centre + self._u_scale * u
        for limit in self._limits:
            u = np.where(np.abs(u - limit) < ROUNDING * self._u_scale, limit, u)
        return u
