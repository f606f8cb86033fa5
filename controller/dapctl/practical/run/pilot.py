"""A policy at work: estimate, act, keep the limits."""

from functools import cached_property
from itertools import chain
from math import hypot
from operator import add, mul, sub

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.loop.ahead import Ahead
from dapctl.practical.characterise.anchor import slopes, straightened_plant
from dapctl.practical.design.plan import Horizon
from dapctl.practical.dynamics import Dynamics, growth
from dapctl.practical.policy import Gain, Policy
from dapctl.practical.run.compensator import settles
from dapctl.practical.run.constrain import Path
from dapctl.practical.run.feedback import Feedback
from dapctl.practical.run.preview import Preview, Skill
from dapctl.practical.run.relay import Switching, on_or_off, soon_weights
from dapctl.practical.run.tracker import Tracker
from dapctl.practical.settings import Settings, bracket

WILD_TICKS = 8
NEAR_STEADY = 1.5
_DISPLACED = 1.6
_GROWING = 0.05
"""Growth a tick that no passing transient explains."""


class Pilot:
    def __init__(self, policy: Policy, settings: Settings) -> None:
        """Raises ValueError if the policy is not finite."""
        self.policy, model, plant = policy, policy.model, straightened_plant(settings.plant, policy.model)
        self.dynamics, self._plant, self._settings = Dynamics.of(model), plant, settings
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
        self.resting: Vector | None = None
        """Where the plant is not linear, the (x, u, d) that the last action aimed at; with u as a fading mean."""
        self._relays = [j for j, levels in enumerate(plant.u_levels) if levels]
        self._weights = policy.distance_weights.tolist()
        self._per_probe = ([not levels for levels in plant.u_levels] / settings.unit).tolist()
        """A relay turns by its nature."""
        self._gapped = {
            j: soon_weights(model, policy.robust.law.gains[0].plan, j, plant)
            for j, levels in enumerate(plant.switched_levels)
            if levels and j not in self._relays
        }
        self._stepped = [j for j, step in enumerate(plant.u_step) if step and settles(model)]
        self._plain = not any(plant.switched_levels) and not policy.price.any()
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
        skill: Skill | None = None, waits: list[int] | None = None, ramps: Vector | None = None,
    ) -> Vector:  # fmt: skip
        """`waits` are the ticks for which each relay must still keep its level, and `ramps` the setpoints' slopes."""
        keenness, compensator, plant = self.keenness, self.tracker.compensator, self._settings.plant
        keenness *= compensator is None or compensator.familiar(d)
        feedback = self._keen if self._keen and keenness == 1 else self._robust
        if compensator is None:
            u = self._linear(feedback, keenness, d, setpoint, backoff, applied, ahead, skill, waits, ramps)
            return self._spared(u, feedback.target) if self._stepped else u
        aim, frame = compensator.straight(setpoint), self.tracker.frame
        if ramps:
            ramps = list(map(sub, compensator.straight(list(map(add, setpoint, ramps))), aim))
        feedback.limit_actions(*compensator.limits(plant, d))
        v = self._linear(feedback, keenness, d, aim, backoff, applied, compensator.ahead(ahead), skill, waits, ramps)
        target = feedback.target
        resting = compensator.resting(
            frame.raw(target[: len(aim)], target[len(aim) :], d)[: len(target)] if frame else target, d, plant
        )
        last, self.resting = self.resting or resting, resting[:]
        for k in compensator.characteriser.inputs:
            self.resting[k] = last[k] + (resting[k] - last[k]) / self.policy.pace.patience
        return self._spared(compensator.command(v, resting, d, plant), resting)

    def _spared(self, u: Vector, target: Vector) -> Vector:
        """Near its steady value an input with `u_step` is sent there. It would dither if it followed each wish."""
        plant = self._settings.plant
        for j in self._stepped:
            steady = target[plant.states + j]
            u[j] = (
                steady
                if abs(u[j] - steady) < NEAR_STEADY * plant.u_step[j] and plant.u_min_on[j] < u[j] < plant.u_max[j]
                else u[j]
            )
        return u

    @property
    def displaced(self) -> bool:
        """The plant is to rest where its gain or its speed is much unlike those that the policy was made for."""
        characteriser = self.policy.model.characteriser
        if not characteriser or characteriser.point is None or self.resting is None:
            return False
        now, then = (
            slopes(characteriser, one, self._settings.unit) for one in (self.resting, characteriser.point.tolist())
        )
        return any(not 1 / _DISPLACED < a / b < _DISPLACED for a, b in zip(chain(*now), chain(*then), strict=True))

    def _linear(
        self, feedback: Feedback, keenness: float, d: Vector, setpoint: Vector, backoff: Vector, applied: Vector,
        ahead: Ahead | None, skill: Skill | None, waits: list[int] | None, ramps: Vector | None,
    ) -> Vector:  # fmt: skip
        tracker = self.tracker
        values, d = tracker.estimator.values, d and tracker.seen(d)
        if frame := tracker.frame:
            setpoint, ahead = frame.x(setpoint), frame.ahead(ahead, self._plant if len(self.policy.limited) else None)
            backoff, ramps = (
                [margin / frame.factor for margin in backoff],
                ramps and [one / frame.factor for one in ramps],
            )
        if feedback is self._keen:
            feedback.memory[: len(setpoint)] = values[self._latest]
        else:
            feedback.memory[:] = (1 - keenness) * tracker.steady.memory(values)
        u = feedback.take(values, d + setpoint, backoff)
        if u and self._plain and not ramps and (ahead is None or ahead.eventless(self._preview.horizon.ticks)):
            self.path, self.held = None, False
            return u
        gain, self.path = feedback.planned(backoff, ahead, skill, ramps)
        self.held = feedback.held
        action = feedback.in_units(self.path.values[: len(applied)])
        for j in self._gapped:
            soon = feedback.in_units(self._gapped[j] @ self.path.values)[j]
            action[j] = on_or_off(
                action[j], soon, applied[j] > self._settings.plant.u_min[j], feedback.lowest[j], self._plant.u_min_on[j]
            )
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
        if compensator := self.tracker.compensator:  # Crossing a valve's play is no swing.
            applied = compensator.trace.positions
        return authority.alarm(list(map(mul, applied, self._per_probe)), self.distance(x, setpoint), policy.pace)

    def distance(self, x: Vector, setpoint: Vector) -> float:
        """Of the priced outputs from their setpoints, in usual errors."""
        if compensator := self.tracker.compensator:
            x, setpoint = compensator.straight(x), compensator.straight(setpoint)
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
