"""A policy at work: estimate, act, keep the limits."""

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.loop.ahead import Ahead
from dapctl.practical.dynamics import Dynamics, growth
from dapctl.practical.policy import Gain, Policy
from dapctl.practical.run.constrain import Path
from dapctl.practical.run.estimator import Estimator
from dapctl.practical.run.feedback import Feedback
from dapctl.practical.run.preview import Skill
from dapctl.practical.run.relay import Switching
from dapctl.practical.settings import Settings, bracket

_GROWING = 0.05
"""Growth a tick that no passing transient explains."""


class Pilot:
    def __init__(self, policy: Policy, settings: Settings) -> None:
        """Raises ValueError if the policy is not finite."""
        self.policy, model, plant = policy, policy.model, settings.plant
        self.dynamics, self._plant = Dynamics.of(model), plant
        self.estimator = Estimator(model, self.dynamics, policy.observer, settings.noise_bound)
        self.feedback = Feedback(policy, self.dynamics, plant)
        self.path: Path | None = None
        """The plan behind the last action, unless that was the plain product."""
        self.held_back = bool(policy.target.slope.any())
        """A limit on the action held the target back when the policy was made."""
        prices_level = policy.gains[-1].W[model.states : model.states + model.inputs].any()
        self.follows_exactly = len(policy.gains) == 1 or not (prices_level or self.held_back)
        """Whether the target's quadratic model holds for any setpoint."""
        self._relays = [j for j, levels in enumerate(plant.u_levels) if levels]
        self._plain = not self._relays and not policy.price.any()
        self._tables: dict[tuple[float, int], Switching] = {}
        self.priced: list[int] = np.flatnonzero(policy.priced).tolist()
        self.needed: list[int] = np.union1d(self.priced, policy.limited).astype(int).tolist()
        """The outputs that are priced or limited."""
        self.spreads: Vector = model.scale[self.priced].tolist()

    def check(self) -> None:
        """Raises ValueError unless the policy holds its own model. The loop takes nothing from the worker on trust."""
        dynamics = self.dynamics
        if not growth(dynamics.A + dynamics.B @ self.policy.gains[0].K, 6) < _GROWING:
            raise ValueError("it does not stabilise its own model")

    def foresee(self, signals: Vector, conditions: Vector, backoff: Vector) -> Vector | None:
        """The action after (x, u, d), under (d, setpoint), if that tick would be an ordinary one. Changes nothing."""
        values = self.estimator.foresee(signals) if self._plain else None
        return None if values is None else self.feedback.take(values, conditions, backoff)

    def act(
        self, d: Vector, setpoint: Vector, backoff: Vector, applied: Vector, ahead: Ahead | None = None,
        skill: Skill | None = None, waits: list[int] | None = None,
    ) -> Vector:  # fmt: skip
        """`waits` are the ticks for which each relay must still keep its level."""
        feedback = self.feedback
        u = feedback.take(self.estimator.values, d + setpoint, backoff)
        if u and self._plain and (ahead is None or ahead.eventless(feedback.horizon.ticks)):
            self.path = None
            return u
        gain, self.path = feedback.planned(backoff, ahead, skill)
        action = feedback.in_units(self.path.values[: len(applied)])
        for j in self._relays:
            action = self._switched(j, action, gain, self.path, applied[j], bool(waits and waits[j]))
        planned: Vector = action.tolist()
        return planned

    @property
    def crossing(self) -> str | None:
        """The limits on outputs that the last plan could not keep, in words."""
        if self.path is None or self.path.crossed is None:
            return None
        sides = "x_floor", "x_ceiling"
        plant = self._plant
        places = [(sides[side], self.policy.limited[i]) for side, i in np.argwhere(self.path.crossed)]
        crossed = [f"{side} of {plant.x_signals[i].name}" if plant.x_names[i] else f"{side}[{i}]" for side, i in places]
        return f"{' and '.join(crossed)} cannot be kept; the violation is the least possible" if crossed else None

    def _switched(self, j: int, u: Array, gain: Gain, path: Path, present: float, waiting: bool) -> Array:
        """The action with input j at a level, and the continuous inputs making up for that."""
        model, plan, levels, dwell = self.policy.model, gain.plan, self._plant.u_levels[j], self._plant.u_dwell[j]
        if (gain.reach, j) not in self._tables:
            self._tables[gain.reach, j] = Switching.of(self.dynamics, gain, j, dwell)
        table, rows, scale = self._tables[gain.reach, j], plan.signal == model.states + j, model.scale[model.states :]
        level = present
        if not waiting:
            ticks, centre = np.arange(table.patterns.shape[1]), model.centre[model.states + j]
            planned, wanted = (
                centre + scale[j] * np.interp(ticks, plan.tick[rows], one[rows]) for one in (path.values, path.relaxed)
            )
            brackets = {bracket(levels, value) for value in (planned[: max(dwell, 2)].mean(), planned[-1], present)}
            _, level = min(table.best(wanted, low, high, present) for low, high in brackets)
        moved: Array = u + table.follow * scale[: len(u)] * (level - u[j]) / scale[j]
        switched = [k for k in self._relays if k < j]
        moved[switched] = u[switched]
        moved[j] = level
        return moved
