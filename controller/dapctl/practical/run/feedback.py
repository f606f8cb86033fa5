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
from dapctl.practical.policy import SPANS, Gain, Law, Plan, Policy
from dapctl.practical.run.circuit import Circuit
from dapctl.practical.run.constrain import Constraints, Path
from dapctl.practical.run.preview import Preview, Skill

_SOON = 16
_SHARE = 0.3
"""A change of the setpoint within `_SOON` ticks of the dead time counts as an error of this share of its size."""
_ROUNDING = 1e-6


class Feedback:
    def __init__(self, policy: Policy, law: Law, preview: Preview, plant: PlantConfig) -> None:
        """Raises ValueError if the policy is not finite."""
        model, dynamics = policy.model, preview.horizon.dynamics
        (n, du), dx = dynamics.B.shape, dynamics.states
        self._policy, self._law, self._constraints, self._preview = policy, law, Constraints(policy, plant), preview
        self._u_centre, self._u_scale = model.centre[dx : dx + du], model.scale[dx : dx + du]
        self._to_state, self._du = dynamics.steady[:, : dx + du], du

        # The inputs are the estimator's values, the law's memory, and (d, setpoint) in the plant's units.
        circuit = Circuit(dx, n, len(SPANS) * dx, law.M.shape[1], model.drives - du + dx)
        load, estimate, _, memory, conditions = circuit.inputs
        scale, centre = (np.r_[part[dx + du :], part[:dx]] for part in (model.scale, model.centre))
        by_load, by_conditions, rest = np.hsplit(policy.target.free, [dx, -1])
        by_conditions, by_d = by_conditions / scale, np.pad(dynamics.steady[:, dx + du :], ((0, 0), (0, dx))) / scale
        gain, plan = law.gains[0], law.gains[0].plan

        target = circuit.stage(
            (by_load, load), (by_conditions, conditions), constant=rest[:, 0] - by_conditions @ centre
        )
        error = circuit.stage(
            (np.eye(n), estimate), (-by_d, conditions), (-self._to_state, target), constant=by_d @ centre
        )
        in_units = np.diag(self._u_scale)
        action = circuit.stage(
            (in_units @ np.eye(du, dx + du, dx), target),
            (in_units @ gain.K, error),
            (in_units @ law.M, memory),
            constant=self._u_centre,
        )
        circuit.stage((law.errors / gain.reach, error))
        # The target as it would be without limits, and the path toward that.
        beyond, picks = policy.target.moves @ policy.target.slope, np.eye(dx + 2 * du, dx + du)[plan.signal]
        steady = circuit.stage((np.eye(dx + du), target), constant=-beyond)
        circuit.stage((picks, steady), (plan.by_state, error), (plan.by_memory, memory))

        self._program = program = circuit.program(target, action)
        program.low[:du], program.high[:du] = -np.inf, np.inf
        self._best, self._error, self._action = (program.memory[part] for part in (target, error, action))
        self.memory = program.memory[memory]
        """To be filled in before `take`."""
        self._backoff: Vector | None = None
        self._limits = np.array([plant.u_min, plant.u_max])
        self.held = False
        """A limit shaped the last plan."""

    def limit_actions(self, low: Vector, high: Vector, rate: Vector) -> None:
        """Where the limits move from tick to tick."""
        self._constraints.limit_actions(low, high, rate)
        self._backoff, self._limits = None, np.array([low, high])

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

    def take(self, values: Array, conditions: Vector, backoff: Vector) -> Vector | None:
        """The estimator's values and (d, setpoint). Returns the action if the first gain suits and no limit binds."""
        program = self._program
        if backoff is not self._backoff:
            below, above = self._constraints.allowed(self._law.gains[0].plan, backoff)
            self._backoff, program.low[-len(below) :], program.high[-len(above) :] = backoff, -below, above
        u: Vector | None = self._action.tolist() if program.run(values, conditions) else None
        return u

    def planned(
        self, backoff: Vector, ahead: Ahead | None, skill: Skill | None, slopes: Vector | None
    ) -> tuple[Gain, Path]:
        """With the target within the limits, the gain that suits the error, and a path that keeps the limits.

        `slopes` are those of setpoints that ramp.
        """
        policy, law, constraints, best = self._policy, self._law, self._constraints, self._best
        bounds, a = constraints.bounds(backoff, ahead), len(best)
        moves, price = (
            policy.target.moves,
            (0.0 if ahead is None or ahead.price is None else ahead.price[0]) - policy.price,
        )
        free, charge = best - moves @ policy.target.slope, price * self._u_scale @ moves[-self._du :]
        target, multipliers = constraints.target(wanted := free - moves @ charge, bounds)
        # An unstable plant is not pressed against a limit, so its target gives way only once the path needs it to.
        if multipliers is not None and policy.target.room.any():
            plan = law.gains[0].plan
            if constraints.clear_at_end(plan, self._toward(wanted, plan, self._error_from(wanted)), multipliers):
                target, multipliers = wanted, None
        error, outlook = self._error_from(target), ahead and self._preview.outlook(ahead, skill)

        size = np.abs(law.errors @ error).max(initial=0.0)
        if outlook and outlook.setpoint is not None and len(law.errors):
            soon = outlook.setpoint[: len(policy.model.b) + _SOON] * policy.priced / (policy.target.spread + 1e-3)
            size = max(size, _SHARE * np.abs(soon).max())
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
            u = np.where(np.abs(u - limit) < _ROUNDING * self._u_scale, limit, u)
        return u
