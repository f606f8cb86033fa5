"""The tick in numpy. It says what `kernel/` must do, and it serves where there was no compiler."""

from dataclasses import replace
from math import hypot
from operator import add, mul, sub

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.loop.ahead import Ahead
from dapctl.practical.characterise.anchor import straightened_plant
from dapctl.practical.policy import Gain, Policy
from dapctl.practical.run.authority import Authority
from dapctl.practical.run.compensator import settles, straightened
from dapctl.practical.run.constrain import Path
from dapctl.practical.run.envelope import corrected, distances
from dapctl.practical.run.feedback import Feedback
from dapctl.practical.run.pilot import ALARMS, NEAR_STEADY, WILD_TICKS, Alarm, Carried, Pilot, Verdict, check, needed
from dapctl.practical.run.preview import Skill
from dapctl.practical.run.ramp import Ramp
from dapctl.practical.run.relay import Switching, on_or_off, soon_weights
from dapctl.practical.run.tether import tethered
from dapctl.practical.run.tracker import Track, Tracker
from dapctl.practical.settings import Settings, bracket


class ReferencePilot(Pilot):
    _backoff: Vector
    _borne: Vector
    _silences: list[int]
    _ramp: Ramp
    _resting: Vector | None

    def __init__(self, policy: Policy, settings: Settings) -> None:
        """Raises ValueError if the policy is unsound."""
        super().__init__(policy, settings, policy.pace.patience)
        model, preview = policy.model, self._preview
        self._dynamics = preview.horizon.dynamics
        check(policy, self._dynamics)
        self._plant = plant = straightened_plant(settings.plant, model)
        self._tracker = Tracker(policy, self._dynamics, settings.noise_bound)
        self._robust = Feedback(policy, policy.robust.law, preview, plant)
        self._keen = policy.keen and Feedback(policy, policy.keen, preview, plant)
        self._innovations = self._keen.memory if self._keen else np.zeros(0)
        self.carried = Carried.fresh(settings.plant)

        self._path: Path | None = None
        """The plan behind the last action, unless that was the plain product."""
        self._held = False
        self._ahead: Ahead | None = None
        self._relays = [j for j, levels in enumerate(plant.u_levels) if levels]
        self._weights, self._needed = policy.distance_weights.tolist(), needed(policy).tolist()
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

    def begin(self, x: Vector, applied: Vector, d: Vector, /) -> None:
        self._tracker.begin(x, applied, d)

    def step(self, x: Vector, applied: Vector, d: Vector, blind: bool = False, /) -> None:
        self._tracker.step(x, applied, d, blind)

    def aim(self, old: Vector, new: Vector, /) -> None:
        if any(abs(change) * weight >= 1 for change, weight in zip(map(sub, new, old), self._weights, strict=True)):
            self.authority.swings = ()

    def act(
        self, applied: Vector, d: Vector, setpoint: Vector, elapsed: int = 0, waits: list[int] | None = None,
        ahead: Ahead | None = None, skill: Skill | None = None,
    ) -> Vector:  # fmt: skip
        self._ramp, self._ahead = (elapsed and self._ramp.after(setpoint, elapsed)) or Ramp.at(setpoint), ahead
        ramps = None if ahead and ahead.setpoint is not None else self._ramp.slopes
        keenness, compensator, plant = self.keenness, self._tracker.compensator, self._settings.plant
        keenness *= compensator is None or compensator.familiar(d)
        feedback = self._keen if self._keen and keenness == 1 else self._robust
        if compensator is None:
            u = self._linear(feedback, keenness, d, setpoint, applied, ahead, skill, waits, ramps)
            return self._spared(u, feedback.target) if self._stepped else u
        aim, frame = compensator.straight(setpoint), self._tracker.frame
        if ramps:
            ramps = list(map(sub, compensator.straight(list(map(add, setpoint, ramps))), aim))
        feedback.limit_actions(*compensator.limits(plant, d))
        ahead = straightened(ahead, compensator.characteriser)
        v = self._linear(feedback, keenness, d, aim, applied, ahead, skill, waits, ramps)
        target = feedback.target
        resting = compensator.resting(
            frame.raw(target[: len(aim)], target[len(aim) :], d)[: len(target)] if frame else target, d, plant
        )
        last, self._resting = self._resting or resting, resting[:]
        for k in compensator.characteriser.inputs:
            self._resting[k] = last[k] + (resting[k] - last[k]) / self.patience
        return self._spared(compensator.command(v, resting, d, plant), resting)

    def _linear(
        self, feedback: Feedback, keenness: float, d: Vector, setpoint: Vector, applied: Vector, ahead: Ahead | None,
        skill: Skill | None, waits: list[int] | None, ramps: Vector | None,
    ) -> Vector:  # fmt: skip
        tracker, backoff, dx = self._tracker, self._backoff, len(setpoint)
        values, d = tracker.estimator.values, tracker.seen(d)
        if frame := tracker.frame:
            setpoint, ahead = frame.x(setpoint), frame.ahead(ahead, self._plant if len(self.policy.limited) else None)
            backoff = [margin / frame.factor for margin in backoff]
            ramps = ramps and [one / frame.factor for one in ramps]
        if feedback is self._keen:
            feedback.memory[:dx] = values[len(self._dynamics.transition) :][:dx]
        else:
            feedback.memory[:] = (1 - keenness) * tracker.steady.memory(values)
        feedback.take(values, d, setpoint)
        plain = self._plain and not ramps and (ahead is None or ahead.eventless(self._preview.horizon.ticks))
        if plain and (u := feedback.plain(backoff)):
            self._path, self._held = None, False
        else:
            gain, self._path = feedback.planned(backoff, ahead, skill, ramps)
            self._held, u = feedback.held, self._playable(feedback, gain, self._path, applied, waits)
        self._innovations[dx:] = self._innovations[:-dx]
        return u

    def _playable(self, feedback: Feedback, gain: Gain, path: Path, applied: Vector, waits: list[int] | None) -> Vector:
        """The path's first action, outside each gap and at a level of each relay."""
        action, off = feedback.in_units(path.values[: len(applied)]), self._settings.plant.u_min
        for j, weights in self._gapped.items():
            soon = feedback.in_units(weights @ path.values)[j]
            action[j] = on_or_off(action[j], soon, applied[j] > off[j], feedback.lowest[j], self._plant.u_min_on[j])
        for j in self._relays:
            action = self._switched(j, action, gain, path, applied[j], bool(waits and waits[j]))
        planned: Vector = action.tolist()
        return planned

    def _switched(self, j: int, u: Array, gain: Gain, path: Path, present: float, waiting: bool) -> Array:
        """The action with input j at a level, and the continuous inputs making up for that."""
        model, plan, levels, dwell = self.policy.model, gain.plan, self._plant.u_levels[j], self._plant.u_dwell[j]
        if (id(gain), j) not in self._tables:
            self._tables[id(gain), j] = Switching.of(self._dynamics, gain, j, dwell)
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

    def _spared(self, u: Vector, target: Vector) -> Vector:
        """Near its steady value an input with `u_step` is sent there. It would dither if it followed each wish."""
        plant = self._settings.plant
        for j in self._stepped:
            steady = target[plant.states + j]
            if abs(u[j] - steady) < NEAR_STEADY * plant.u_step[j] and plant.u_min_on[j] < u[j] < plant.u_max[j]:
                u[j] = steady
        return u

    def tether(self, u: Vector, base: Vector, applied: Vector, /) -> Vector:
        u, self._borne = tethered(u, base, applied, self._borne, self.policy.room * self._settings.unit)
        return u

    def review(
        self, x: Vector, applied: Vector, setpoint: Vector, elapsed: int, driving: bool, wary: bool, /
    ) -> tuple[float, Verdict | None]:
        estimator, path, plant = self._tracker.estimator, self._path, self._settings.plant
        if estimator.ordinary and self.authority.calm and not (wary or path or self.held_back):
            return estimator.energy, None
        distance = self._distance(x, setpoint)
        alarm = self._alarm(applied, distance, driving)
        ages = zip(x, self._silences, strict=True)
        self._silences = [0 if value == value else age + (elapsed or 1) for value, age in ages]
        if any(wanted and age > plant.x_timeout for wanted, age in zip(self._needed, self._silences, strict=True)):
            alarm = Alarm.NO_READING
        if path and driving:
            room = distances(x, plant, self._ahead)
            self._backoff = corrected(self._backoff, room, path, self.policy.limited, plant)
        return estimator.energy, (alarm, distance, self._held, bool(path and not path.solved))

    def _alarm(self, applied: Vector, distance: float, driving: bool) -> Alarm:
        if self._tracker.estimator.wild > WILD_TICKS:
            return Alarm.UNEXPECTED
        if not driving:
            self.authority.swings = ()
            return Alarm.NONE
        if compensator := self._tracker.compensator:  # Crossing a valve's play is no swing.
            applied = compensator.trace.positions
        words = self.authority.alarm(list(map(mul, applied, self._per_probe)), distance, self.policy.pace)
        return ALARMS[words] if words else Alarm.NONE

    def _distance(self, x: Vector, setpoint: Vector) -> float:
        if compensator := self._tracker.compensator:
            x, setpoint = compensator.straight(x), compensator.straight(setpoint)
        parts = zip(self._weights, x, setpoint, strict=True)
        return hypot(*(weight * (value - aim) for weight, value, aim in parts if value == value))

    @property
    def track(self) -> Track:
        return self._tracker.state()

    @track.setter
    def track(self, track: Track) -> None:
        self._tracker.restore(track)

    @property
    def authority(self) -> Authority:
        return self._tracker.authority

    @authority.setter
    def authority(self, authority: Authority) -> None:
        self._tracker.authority = authority.copy()

    @property
    def carried(self) -> Carried:
        carried = Carried(self._backoff, self._borne, self._silences, self._ramp)
        return replace(carried, innovations=self._innovations.copy(), resting=self._resting)

    @carried.setter
    def carried(self, carried: Carried) -> None:
        self._backoff, self._borne, self._silences = carried.backoff, carried.borne, carried.silences
        self._ramp, self._resting = carried.ramp, carried.resting if self.curved else None
        if carried.innovations.shape == self._innovations.shape:
            self._innovations[:] = carried.innovations

    @property
    def resting(self) -> Vector | None:
        return self._resting

    def straightened(self, commands: Vector, d: Vector) -> Vector:
        return self._tracker.compensator.foreseen(commands, d) if self._tracker.compensator else commands

    def _crossed(self) -> list[tuple[int, int]]:
        if self._path is None or self._path.crossed is None:
            return []
        return [(side, self.policy.limited[i]) for side, i in np.argwhere(self._path.crossed).tolist()]
