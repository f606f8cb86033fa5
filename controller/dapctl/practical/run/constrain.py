"""The one place for limits: on a tick where one binds, the cheapest change of the target and the path that keeps them.

Both are least-distance problems, min ‖ν‖² subject to low ≤ rows @ ν ≤ high, for the active-set solver DAQP. Limits on
the action are hard. Those on the outputs are soft, at a steep price, so that there is always an answer.
"""

from dataclasses import dataclass

import daqp
import numpy as np

from dapctl.arrays import Array, Indices, Mask, Vector
from dapctl.config.plant import PlantConfig
from dapctl.loop.ahead import Ahead
from dapctl.practical.policy import Plan, Policy
from dapctl.practical.run.preview import tightest

_ITERATIONS = 1000
_FAR = 1e30
_SIDES = np.array([[1.0], [-1.0]])
SLACK = 0.05
"""Standard deviations by which a limit on an output may give way to the cost."""
_SLOW = 0.995
CROSSING = 3.0
"""Standard deviations beyond a narrowed limit at which the plan is said to cross it."""


@dataclass(frozen=True)
class Path:
    """The rows of a plan, within the limits."""

    values: Array
    relaxed: Array
    """The same without the limits on the action, and with those on the outputs as prices."""
    solved: bool = True
    binding: Mask | None = None
    """For (floor, ceiling) and each limited output, whether it shaped the path. None if no limit on an output did."""
    crossed: Mask | None = None
    """Likewise, whether the path crosses it all the same."""


@dataclass(frozen=True)
class Bounds:
    """Of (z, u, du) at this tick, and of z ahead. Each is a pair (−low, high), so that both sides read alike."""

    now: Array
    backoff: Array
    """In standard deviations."""
    schedules: tuple[Array | None, Array | None] = None, None


def target_room(policy: Policy) -> Array:
    """How far each steady input stays from its limits.

    A plant that takes longer to settle than any plan would come to rest far away under a limit, and an error of the
    plan would grow with that distance. So there the limits bind the path alone.
    """
    return policy.target.room - (np.inf if _SLOW < policy.model.poles.max() <= 1 else 0.0)


class Constraints:
    """The limits of (z, u, du), in a model's units."""

    def __init__(self, policy: Policy, plant: PlantConfig) -> None:
        model, self._target, self.limited = policy.model, policy.target, policy.limited
        self._dx, self._du = dx, du = model.states, model.inputs
        self._centre = np.concatenate([model.centre[: dx + du], np.zeros(du)])
        self._scale = np.concatenate([model.scale[: dx + du], model.scale[dx : dx + du]])
        low = np.concatenate([plant.x_floor, plant.u_min, np.negative(plant.u_rate)])
        high = np.concatenate([plant.x_ceiling, plant.u_max, plant.u_rate])
        self._fixed = np.array([self._centre - low, high - self._centre]) / self._scale
        self._spread = np.concatenate([policy.target.spread, np.zeros(du)])
        self._room = np.concatenate([np.zeros(dx), target_room(policy)])
        self._plain = Bounds(self._fixed, np.zeros_like(self._fixed))

    def limit_actions(self, low: Vector, high: Vector, rate: Vector) -> None:
        inputs = slice(self._dx, None)
        ends = np.array([[-value for value in low] + rate, high + rate])
        self._fixed[:, inputs] = (ends + _SIDES * self._centre[inputs]) / self._scale[inputs]

    def allowed(self, plan: Plan, backoff: Vector) -> Array:
        """(−low, high) of the target and then of each row of the plan, with the margins taken off."""
        bounds, size = self.bounds(backoff, None), len(self._room)
        signal, spread = np.r_[:size, plan.signal], np.concatenate([self._spread, plan.spread])
        allowed: Array = bounds.now[:, signal] - bounds.backoff[:, signal] * spread
        allowed[:, :size] -= self._room
        return allowed

    def bounds(self, backoff: Vector, ahead: Ahead | None) -> Bounds:
        if not len(self.limited):
            return self._plain
        dx, now, margins = self._dx, self._fixed.copy(), np.zeros_like(self._fixed)
        margins[:, :dx] = np.reshape(backoff, (2, dx))
        floor, ceiling = (
            None if rows is None else sign * (rows - self._centre[:dx]) / self._scale[:dx]
            for sign, rows in ((-1, ahead and ahead.x_floor), (1, ahead and ahead.x_ceiling))
        )
        for side, rows in enumerate((floor, ceiling)):
            if rows is not None:
                now[side, :dx] = rows[0]
        return Bounds(now, margins, (floor, ceiling))

    def target(self, free: Array, bounds: Bounds) -> tuple[Array, Array | None]:
        """The steady (z, u) within the limits that is nearest to `free` in cost, and the limits' multipliers."""
        size, moves = len(free), self._target.moves
        low, high = _narrowed(bounds.now[:, :size] - self._room, bounds.backoff[:, :size] * self._spread, free)
        if low.max() <= 0 and high.min() >= 0:
            return free, None
        soft = np.arange(size) < self._dx
        found = least_distance(moves, low, high, soft * (self._spread + 1e-4) * SLACK, np.arange(size))
        if found is None:  # No steady action is within the limits, as when a load fills a tank faster than it drains.
            return free + np.where(soft, 0.0, np.clip(0.0, low, high)), None
        change = moves @ found[0]
        kept = np.abs(change - np.clip(change, low, high)) <= self._spread + 1e-4
        return free + change, found[1] * kept

    def clear_at_end(self, plan: Plan, values: Array, multipliers: Array) -> bool:
        """Whether the limits that hold a target back are all on inputs, and a path toward it ends clear of them."""
        if multipliers[: self._dx].any():
            return False
        signals = np.flatnonzero(multipliers)
        last = np.array([values[plan.signal == signal][-1] for signal in signals])
        low, high = self._fixed[:, signals] - self._room[signals]
        return bool(((-low <= last) & (last <= high)).all())

    def pressure(self, slope: Array, least: Array) -> Array:
        """The λ of the binding limits, from slope + movesᵀλ = 0, or for an input the target's own if that is larger.

        An unstable plant is not pressed against a limit.
        """
        binding = least != 0
        rows, multipliers = self._target.moves[binding], np.zeros(len(binding))
        lengths = np.sqrt((rows * rows).sum(1)) + 1e-100
        multipliers[binding] = np.linalg.lstsq(rows.T / lengths, -slope, rcond=1e-9)[0] / lengths
        larger = (np.abs(least) > np.abs(multipliers)) & (np.arange(len(least)) >= self._dx)
        pressed: Array = np.where(larger, least, multipliers) * (self._room <= 0)
        return pressed

    def path(self, plan: Plan, values: Array, bounds: Bounds) -> Path:
        limits, soft = bounds.now[:, plan.signal], plan.signal < self._dx
        for side, rows in enumerate(bounds.schedules):
            if rows is not None and soft.any():
                limits[side, soft] = -tightest(-rows, plan, np.flatnonzero(soft))
        low, high = _narrowed(limits, bounds.backoff[:, plan.signal] * plan.spread, values)
        if low.max() <= 0 and high.min() >= 0:
            return Path(values, values)
        found = least_distance(plan.by_correction, low, high, plan.spread * SLACK, plan.signal)
        if found is None:
            return Path(values, values, solved=False)
        change, pushed = plan.by_correction @ found[0], found[1] * soft
        if not pushed.any():
            return Path(values + change, values)
        relaxed = values - plan.by_correction @ (pushed @ plan.by_correction)
        owner, beyond = plan.signal[:, None] == self.limited, np.array([low - change, change - high])
        return Path(
            values + change,
            relaxed,
            True,
            np.array([pushed < 0, pushed > 0]) @ owner,
            (beyond > CROSSING * plan.spread + 1e-4) @ owner,
        )


def _narrowed(limits: Array, margins: Array, values: Array) -> tuple[Array, Array]:
    """How far each value may fall and rise. Where a band is too narrow for both margins, they share it."""
    width, wanted = limits[0] + limits[1], margins[0] + margins[1]
    if (tight := wanted > width).any():
        margins = np.where(tight, margins + (np.where(tight, width, 0.0) - wanted) / 2, margins)
    return margins[0] - limits[0] - values, limits[1] - margins[1] - values


def least_distance(rows: Array, low: Array, high: Array, slack: Array, groups: Indices) -> tuple[Array, Array] | None:
    """ν and the multipliers of min ½‖ν‖², or None if the solver fails.

    A row with some `slack` is soft. The price of missing it is so steep that the row of its group that is easiest to
    move would be missed by about that much, however hard the cost pulls.
    """
    lengths, soft = np.sqrt((rows * rows).sum(1)) + 1e-100, np.flatnonzero(slack)
    table = rows
    if len(soft):
        easiest = np.zeros(groups.max() + 1)
        np.maximum.at(easiest, groups, lengths)
        pull = (np.maximum(low, -high) / np.where(slack > 0, easiest[groups], lengths)).max()
        give = np.sqrt(slack * easiest[groups] / pull)
        give = np.where(slack > 0, np.clip(give, 1e-4 * lengths, easiest[groups]), 0.0)
        table, lengths = np.hstack([rows, np.diag(give)[:, soft]]), np.hypot(lengths, give)
    low, high = low / lengths, high / lengths
    # The solver's tolerances are absolute, so the problem is scaled to its largest violation.
    size, variables = max(low.max(), -high.min(), 1e-100), table.shape[1]
    low, high = np.maximum(low / size, -_FAR), np.minimum(high / size, _FAR)
    point, _, flag, info = daqp.solve(
        np.eye(variables), np.zeros(variables), table / lengths[:, None], high, low,
        iter_limit=_ITERATIONS, primal_tol=1e-10,
    )  # fmt: skip
    if flag < 1 or not np.isfinite(point).all():
        return None
    return size * point[: rows.shape[1]], size * info["lam"] / lengths
