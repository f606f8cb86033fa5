"""The pilot whose tick is the kernel's. This side turns schedules into numbers, and the state into stored values."""

from functools import cached_property
from typing import Any

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.loop.ahead import Ahead
from dapctl.practical.kernel.tables import gains_of
from dapctl.practical.policy import Policy
from dapctl.practical.repeats import Repeats
from dapctl.practical.run.authority import Authority, Evidence, Swing
from dapctl.practical.run.compensator import Compensator, Trace, straightened
from dapctl.practical.run.frame import Frame
from dapctl.practical.run.kalman import Estimate
from dapctl.practical.run.pilot import Carried, Pilot, Verdict
from dapctl.practical.run.preview import Skill, price_slope, tightest
from dapctl.practical.run.ramp import CHANGES, Ramp
from dapctl.practical.run.tracker import Track
from dapctl.practical.settings import Settings

_CROSSED = 2
_SWING = "extreme", "nearest", "farthest", "size", "turns", "age", "last_age"
_AUTHORITY = "keenness", "factor", "suspect", "opposed", "distance"
_TRACE = "x", "expected", "commands", "positions", "lags"


class CompiledPilot(Pilot):
    def __init__(self, policy: Policy, settings: Settings, kernel: Any, patience: int) -> None:
        super().__init__(policy, settings, patience)
        self._kernel, self._get, self._put = kernel, kernel.get, kernel.put
        self._priced, self._hidden = bool(policy.price.any()), len(policy.robust.L)

    def begin(self, x: Vector, applied: Vector, d: Vector, /) -> None:
        self._kernel.begin(x, applied, d)

    def step(self, x: Vector, applied: Vector, d: Vector, blind: bool = False, /) -> None:
        self._kernel.step(x, applied, d, blind)

    def aim(self, old: Vector, new: Vector, /) -> None:
        self._kernel.aim(old, new)

    def act(
        self, applied: Vector, d: Vector, setpoint: Vector, elapsed: int = 0, waits: list[int] | None = None,
        ahead: Ahead | None = None, skill: Skill | None = None,
    ) -> Vector:  # fmt: skip
        outlook = self._outlook(ahead or Ahead(), skill) if ahead or self._priced else None
        u: Vector = self._kernel.act(applied, d, setpoint, elapsed, waits, outlook)
        return u

    def tether(self, u: Vector, base: Vector, applied: Vector, /) -> Vector:
        kept: Vector = self._kernel.tether(u, base, applied)
        return kept

    def review(
        self, x: Vector, applied: Vector, setpoint: Vector, elapsed: int, driving: bool, wary: bool, /
    ) -> tuple[float, Verdict | None]:
        found: tuple[float, Verdict | None] = self._kernel.review(x, applied, setpoint, elapsed, driving, wary)
        return found

    def _outlook(self, ahead: Ahead, skill: Skill | None) -> tuple[Any, ...]:
        """As `struct policy_outlook`."""
        policy, plant, preview = self.policy, self._settings.plant, self._preview
        charge, limits, rows = price_slope(policy, ahead).tolist(), plant.x_floor + plant.x_ceiling, None
        if len(policy.limited) and (ahead.x_floor is not None or ahead.x_ceiling is not None):
            floors = np.array([plant.x_floor]) if ahead.x_floor is None else ahead.x_floor
            ceilings = np.array([plant.x_ceiling]) if ahead.x_ceiling is None else ahead.x_ceiling
            limits, rows = floors[0].tolist() + ceilings[0].tolist(), self._by_row(floors, ceilings)
        eventful, timed = not ahead.eventless(preview.horizon.ticks), ahead.setpoint is not None
        if all(one is None or len(one) < 2 for one in ahead[:3]):
            return charge, limits, rows, 0.0, eventful, timed, None

        seen = straightened(Ahead(*ahead[:3]), policy.model.characteriser) or ahead
        if (factor := self._get("divisor")[0]) != 1:
            setpoint, d = (None if one is None else one / factor for one in seen[:2])
            seen = Ahead(setpoint, d, seen.price)
        outlook, gains = preview.outlook(seen, skill) if eventful else None, gains_of(policy)

        def shift(gain: int) -> Vector:
            shifts: Vector = preview.shift(gains[gain], outlook or preview.outlook(seen, skill)).tolist()
            return shifts

        # Where nothing changes within the horizon, nothing changes soon.
        return charge, limits, rows, outlook.as_error(policy) if outlook else 0.0, eventful, timed, shift

    def _by_row(self, floors: Array, ceilings: Array) -> Vector:
        plan = self.policy.robust.law.gains[0].plan
        soft, limits = np.flatnonzero(plan.signal < floors.shape[1]), np.zeros((len(plan.signal), 2))
        if len(soft):
            limits[soft] = np.column_stack([tightest(floors, plan, soft), -tightest(-ceilings, plan, soft)])
        rows: Vector = limits.ravel().tolist()
        return rows

    @property
    def track(self) -> Track:
        get, h, model = self._get, self._hidden, self.policy.model
        state, passes, dx = get("state")[: -model.drives], get("passes"), model.states
        past = state[h:]
        unframed = get("unframed")[h - dx : -model.drives] or past
        steady = passes[:h] + past + get("memory")[h:] + passes[h : 2 * h] + unframed + passes[2 * h :]
        covariance = None if get("settled")[0] else np.reshape(get("covariance"), (2, h, h))
        estimate = Estimate(np.array(state + get("averages")), covariance, np.array(get("clipped"), float))
        offset, frame, repeats = get("offset"), None, None
        if get("framed")[0]:
            frame = Frame(get("divisor")[0], offset[:dx], offset[dx + model.inputs :])
        if self.policy.holds is not None:
            repeats = Repeats(np.array(get("repeated")), np.array(get("repeats"), float))
        return Track(estimate, np.array(steady + get("evidence")), self.authority, frame, repeats, self._trace())

    @track.setter
    def track(self, track: Track) -> None:
        put, h, model, estimate = self._put, self._hidden, self.policy.model, track.estimate
        dx, latest = model.states, [0.0] * model.drives
        size, values, steady = len(self._get("state")) - model.drives, estimate.values.tolist(), track.steady.tolist()
        put("state", values[:size] + latest)
        put("averages", values[size:])
        put("settled", [estimate.covariance is None])
        if estimate.covariance is not None:
            put("covariance", estimate.covariance.ravel().tolist())
        put("clipped", clipped := estimate.clipped.tolist())
        put("wild", [max(clipped)])

        second = size + len(self.policy.robust.basis.A)
        put("passes", steady[:h] + steady[second : second + h] + steady[second + size : second + size + h])
        put("memory", [0.0] * h + steady[size:second])
        put("evidence", steady[-3 * dx :])
        if model.drives > model.inputs:
            put("unframed", steady[second + dx : second + size] + latest)
        self.authority = track.authority
        if frame := track.frame:
            put("framed", [True])
            put("divisor", [frame.factor])
            put("offset", frame.x_offset + [0.0] * model.inputs + frame.d_offset)
        if track.repeats:
            put("repeated", track.repeats.last.tolist())
            put("repeats", track.repeats.counts.tolist())
        if self.curved and track.trace:
            for name, part in vars(track.trace).items():
                put(name, np.ravel(part).tolist())

    def _trace(self) -> Trace | None:
        if not self.curved:
            return None
        dx, du = self.policy.model.states, self.policy.model.inputs
        x, expected, commands, positions, lags = map(self._get, _TRACE)
        actions, early = (np.reshape(self._get(name), (-1, du)) for name in ("actions", "early"))
        corrections = np.reshape(self._get("corrections"), (-1, dx))
        return Trace(x, expected, commands, positions, lags, actions, early, corrections)

    @property
    def authority(self) -> Authority:
        get = self._get
        evidence = Evidence(get("moments"), get("quick"), get("noise")[0], get("upset")[0])
        swings = tuple(map(Swing, *map(get, _SWING))) if get("swinging")[0] else ()
        return Authority(evidence, **{name: get(name)[0] for name in _AUTHORITY}, swings=swings)

    @authority.setter
    def authority(self, authority: Authority) -> None:
        put, evidence = self._put, authority.evidence
        put("moments", evidence.moments)
        put("quick", evidence.quick)
        put("noise", [evidence.noise])
        put("upset", [evidence.upset])
        for name in _AUTHORITY:
            put(name, [getattr(authority, name)])
        put("swinging", [bool(authority.swings)])
        for name in _SWING if authority.swings else ():
            put(name, [getattr(swing, name) for swing in authority.swings])

    @property
    def carried(self) -> Carried:
        get, rates = self._get, self._get("ramp_rates")
        rows = [rates[k : k + CHANGES] for k in range(0, len(rates), CHANGES)]
        ramp = Ramp(get("ramp_setpoint"), rows, get("ramp_ages"), get("ramp_intervals"))
        return Carried(get("backoff"), get("borne"), get("silences"), ramp, np.array(get("innovations")), self.resting)

    @carried.setter
    def carried(self, carried: Carried) -> None:
        put, ramp = self._put, carried.ramp
        put("backoff", carried.backoff)
        put("borne", carried.borne)
        put("silences", carried.silences)
        put("ramp_setpoint", ramp.setpoint)
        put("ramp_rates", [rate for rates in ramp.rates for rate in rates])
        put("ramp_ages", ramp.ages)
        put("ramp_intervals", ramp.intervals)
        if len(carried.innovations) == len(self._get("innovations")):
            put("innovations", carried.innovations.tolist())
        if self.curved and carried.resting:
            put("resting", carried.resting)
            put("rested", [True])

    @property
    def resting(self) -> Vector | None:
        resting: Vector | None = self._get("resting") if self._get("rested")[0] else None
        return resting

    def straightened(self, commands: Vector, d: Vector) -> Vector:
        if not (compensator := self._compensator):
            return commands
        compensator.trace = self._trace() or compensator.trace
        return compensator.foreseen(commands, d)

    @cached_property
    def _compensator(self) -> Compensator | None:
        model = self.policy.model
        return Compensator(model, self._preview.horizon.dynamics, model.characteriser) if model.characteriser else None

    def _crossed(self) -> list[tuple[int, int]]:
        dx = self.policy.model.states
        return [divmod(k, dx) for k, flags in enumerate(self._get("binding")) if flags & _CROSSED]
