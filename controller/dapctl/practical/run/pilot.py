"""A policy at work: estimate, act, keep the limits."""

from functools import cached_property
from math import hypot
from operator import mul

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.loop.ahead import Ahead
from dapctl.practical.design.plan import Horizon
from dapctl.practical.dynamics import Dynamics, growth
from dapctl.practical.policy import Gain, Policy
from dapctl.practical.run.constrain import Path
from dapctl.practical.run.feedback import Feedback
from dapctl.practical.run.preview import Preview, Skill
from dapctl.practical.run.relay import Switching
from dapctl.practical.run.tracker import Tracker
from dapctl.practical.settings import Settings, bracket

WILD_TICKS = 8
_GROWING = 0.05
"""Growth a tick that no passing transient explains."""


class Pilot:
    def __init__(self, policy: Policy, settings: Settings) -> None:
        """Raises ValueError if the policy is not finite."""
        self.policy, model, plant = policy, policy.model, settings.plant
        self.dynamics, self._plant = Dynamics.of(model), plant
        self.tracker = Tracker(policy, self.dynamics, settings.noise_bound)
        self._preview = preview = Preview(Horizon(model, self.dynamics))
        self._robust = Feedback(policy, policy.robust.law, preview, plant)
        self._keen = policy.keen and Feedback(policy, policy.keen, preview, plant)
        self._latest = slice(len(self.dynamics.transition), len(self.dynamics.transition) + model.states)
        self.innovations = self._keen.memory if self._keen else np.zeros(0)
        """The keen law's memory."""
        self.path: Path | None = None
        """The plan behind the last action, unless that was the plain product."""
        self.delay = 0 if model.exact else policy.pace.patience // 2
        """Ticks until an upset has shown its shape."""
        self.held = False
        """A limit on the action held back the target of that plan."""
        self.held_back = bool(policy.target.slope.any())
        """One did when the policy was made."""
        self._relays = [j for j, levels in enumerate(plant.u_levels) if levels]
        self._weights = policy.distance_weights.tolist()
        self._per_probe = ([not levels for levels in plant.u_levels] / settings.unit).tolist()
        """A relay turns by its nature."""
        self._plain = not self._relays and not policy.price.any()
        self._tables: dict[tuple[int, int], Switching] = {}
        self.needed: list[int] = np.union1d(np.flatnonzero(policy.priced), policy.limited).astype(int).tolist()
        """The outputs that are priced or limited."""

    @property
    def keenness(self) -> float:
        return self.tracker.authority.keenness if self._keen else 0.0

    def check(self) -> None:
        """Raises ValueError unless the policy holds its own model. The loop takes nothing from the worker on trust."""
        for law in filter(None, (self.policy.keen, self.policy.robust.law)):
            if not growth(self.dynamics.A + self.dynamics.B @ law.gains[0].K, 6) < _GROWING:
                raise ValueError("it does not stabilise its own model")

    def foresee(
        self, x: Vector, applied: Vector, before: Vector, d: Vector, setpoint: Vector, backoff: Vector
    ) -> Vector | None:
        """What `act` would give after x and (u, d)[t−1], if that tick would be an ordinary one under the keen law."""
        keen, tracker = self._keen, self.tracker
        if not (keen and self._plain and tracker.plain) or not tracker.authority.calm:
            return None
        if (values := tracker.estimator.foresee(x + applied + before)) is None:
            return None
        keen.memory[: len(x)] = values[self._latest]
        return keen.take(values, d + setpoint, backoff)

    def act(
        self, d: Vector, setpoint: Vector, backoff: Vector, applied: Vector, ahead: Ahead | None = None,
        skill: Skill | None = None, waits: list[int] | None = None,
    ) -> Vector:  # fmt: skip
        """`waits` are the ticks for which each relay must still keep its level."""
        tracker, keenness = self.tracker, self.keenness
        values, d = tracker.estimator.values, d and tracker.seen(d)
        if frame := tracker.frame:
            setpoint, ahead = frame.x(setpoint), frame.ahead(ahead, self._plant if len(self.policy.limited) else None)
            backoff = [margin / frame.factor for margin in backoff]
        if (feedback := self._keen) and keenness == 1:
            feedback.memory[: len(setpoint)] = values[self._latest]
        else:
            feedback = self._robust
            feedback.memory[:] = (1 - keenness) * tracker.steady.memory(values)
        u = feedback.take(values, d + setpoint, backoff)
        if u and self._plain and (ahead is None or ahead.eventless(self._preview.horizon.ticks)):
            self.path, self.held = None, False
            return u
        gain, self.path = feedback.planned(backoff, ahead, skill)
        self.held = feedback.held
        action = feedback.in_units(self.path.values[: len(applied)])
        for j in self._relays:
            action = self._switched(j, action, gain, self.path, applied[j], bool(waits and waits[j]))
        planned: Vector = action.tolist()
        return planned

    def advance(self) -> None:
        """After the action has been sent: make room for the next innovation."""
        dx = self.dynamics.states
        self.innovations[dx:] = self.innovations[:-dx]

    def aim(self, old: Vector, new: Vector) -> None:
        """Turns that answer a new setpoint are no swing."""
        if any(
            abs(after - before) * weight >= 1 for before, after, weight in zip(old, new, self._weights, strict=True)
        ):
            self.tracker.authority.swings = ()

    def alarm(self, x: Vector, applied: Vector, setpoint: Vector, *, driving: bool) -> str | None:
        """Why the base policy must have the plant, if it must."""
        policy, authority = self.policy, self.tracker.authority
        if self.tracker.estimator.wild > WILD_TICKS:
            return "the readings are far from anything that the model predicts"
        if not driving:
            authority.swings = ()
            return None
        return authority.alarm(list(map(mul, applied, self._per_probe)), self.distance(x, setpoint), policy.pace)

    def distance(self, x: Vector, setpoint: Vector) -> float:
        """Of the priced outputs from their setpoints, in usual errors."""
        parts = zip(self._weights, x, setpoint, strict=True)
        return hypot(*(weight * (value - aim) for weight, value, aim in parts if value == value))

    @cached_property
    def strength(self) -> float:
        """The size of the inputs' effect at the pace of feedback."""
        model = self.policy.model
        return (
            float(np.linalg.norm(model.step_responses(self.policy.pace.patience // 2)[-1, :, : model.inputs])) + 1e-100
        )

    @cached_property
    def effects(self) -> Array:
        """Of a step of each input on each output, by the time that feedback could have answered it."""
        model = self.policy.model
        return model.step_responses(self.policy.pace.patience)[-1, :, : model.inputs]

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
        if (id(gain), j) not in self._tables:
            self._tables[id(gain), j] = Switching.of(self.dynamics, gain, j, dwell)
        table, rows, scale = self._tables[id(gain), j], plan.signal == model.states + j, model.scale[model.states :]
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
