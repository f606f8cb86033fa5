"""The `practical` profile: the loop's half of it. The other half is `resolve`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from dapctl.arrays import Array, Tree, Vector
from dapctl.config import Config
from dapctl.loop.learner import Job, Learner, Observation
from dapctl.loop.limits import Limits
from dapctl.portrait import Portrait
from dapctl.practical import migrations
from dapctl.practical.compete import Contest, Standing
from dapctl.practical.history import BLIND, SERVED, SKIPPED, UNLINKED, History
from dapctl.practical.identify.likelihood import LAGS
from dapctl.practical.identify.memory import Regime
from dapctl.practical.kernel.choice import pilot_for
from dapctl.practical.layouts import LAYOUTS
from dapctl.practical.resolve import Snapshot
from dapctl.practical.run.authority import OPPOSITE
from dapctl.practical.run.envelope import LEAST_SHARE, Envelope, distances
from dapctl.practical.run.overload import Overload
from dapctl.practical.run.pilot import Carried, Pilot, Verdict
from dapctl.practical.run.probe import Probe, Situation
from dapctl.practical.run.ramp import Ramp
from dapctl.practical.run.recent_costs import WINDOW, RecentCosts
from dapctl.practical.run.schedule import Schedule
from dapctl.practical.settings import Settings
from dapctl.practical.state import Revision, Running, State
from dapctl.vectors import MISSING
from dapctl.worker import read_answer, solve


class PracticalLearner:
    """Implements `dapctl.loop.learner.Learner`."""

    def __init__(self, config: Config) -> None:
        self._settings = settings = Settings.of(config)
        self._plant = plant = config.plant
        self._history, self._costs = History(plant, settings.depth), RecentCosts(config.first_cost)
        self._regimes: tuple[Regime, ...] = ()
        self._contest, self._schedule = Contest(), Schedule(plant.states, settings.probe_ticks + 1)
        self._probe, self._envelope = Probe(settings), Envelope.of(plant)
        self._overload = Overload()
        self._pilot: Pilot | None = None

        self.due, self.probing = False, True
        self.alarm: str | None = None
        self.events: list[tuple[str, Tree]] = []
        self._driving, self._frozen = True, False
        self._tracking = self._recording = False
        self._setpoint, self._d = plant.setpoint, [MISSING] * plant.disturbances
        self._suggested: Vector | None = None
        self._failures, self._limits = 0, Limits(plant)
        self._before_a_pilot = Carried.fresh(plant)
        self._seen = Observation(plant.setpoint, plant.u_rest, [], None, 0)

    def observe(self, seen: Observation) -> None:
        self._seen, (x, applied, d, cost, elapsed, ahead, _, blind) = seen, seen
        if not elapsed:
            self.alarm = None
        elif elapsed > 1:
            for _ in range(elapsed - 1):
                self._take(SKIPPED, [MISSING] * len(x), applied, self._d)
        self._take(UNLINKED if not elapsed else BLIND if blind else SERVED, x, applied, d)
        if cost is not None and not self._frozen and self._costs.add(cost) and self._pilot:
            self._schedule.wanted = True
        if (ahead or self._envelope.priced) and self._envelope.meet(ahead, d, elapsed) and self._pilot:
            self.due = True
            if self._frozen and ahead:
                reason = "a schedule has a limit or a price that the frozen policy was not made for; go on learning"
                self.events.append(("warning", {"reason": reason}))

    def _take(self, link: float, x: Vector, applied: Vector, d: Vector) -> None:
        if pilot := self._pilot:
            if link and self._tracking:
                pilot.step(x, applied, self._d, link == BLIND)
            else:
                pilot.begin(x, applied, d)
            self._tracking = True
        self._d = d
        if not self._frozen:
            self._history.append(link if self._recording else UNLINKED, x, applied, d, self._setpoint)
        self._recording = not self._frozen

    def propose(self, base: Callable[[], Vector]) -> Vector:
        pilot, (_, applied, d, _, elapsed, ahead, waits, _) = self._pilot, self._seen
        if pilot is None:
            u = base()
        else:
            u = pilot.act(applied, d, self._setpoint, elapsed, waits, ahead, self._envelope.skill)
            if pilot.tethered:
                free, u = u, pilot.tether(u, base(), applied)
                if self._driving and not self._frozen and not pilot.exact and not _alike(u, free):
                    self._schedule.soon(pilot.delay)
        if self.probing:
            u = self._tested(u, base())
        self._suggested = u
        return u

    def learn(self) -> None:
        pilot, seen, energy, delay = self._pilot, self._seen, 0.0, 0
        if pilot:
            driving, wary = self._driving and not self.probing, not self._frozen and self._overload.watching
            energy, verdict = pilot.review(seen.x, seen.applied, self._setpoint, seen.elapsed, driving, wary)
            delay = pilot.delay
            if verdict:
                self._heed(pilot, verdict)
        if self.probing:
            self._update_probing()
        if not self._frozen and self._schedule.tick(energy, seen.elapsed or 1, delay):
            self.due = True
            if self._history.overfull:  # A job is the usual time to fold, but one may never be taken.
                self._fold()

    def _fold(self) -> None:
        while self._history.full:
            self._history.fold(self._contest.hints.retention)

    def _heed(self, pilot: Pilot, verdict: Verdict) -> None:
        """After a tick that did not go as predicted, or on which a limit was in the way."""
        alarm, distance, held, failed = verdict
        self.alarm = pilot.words(alarm) if alarm else None
        if not self._frozen:
            self._watch_overload(pilot, held, distance)
        if pilot.held_back and not held:
            self._schedule.wanted = True  # The policy was made for a setpoint that was out of reach.
        if pilot.curved and self._driving and self._schedule.wait > pilot.delay and pilot.displaced:
            self._schedule.soon(pilot.delay)
        if failed and self._driving and not self.probing:
            self._failures += 1

    def _watch_overload(self, pilot: Pilot, held: bool, distance: float) -> None:
        overload = self._overload
        due = overload.doubtful(held and self._driving, distance, pilot.patience, self._history.end)
        if due and not self.probing and self._probe.let_go(self._seen.applied):
            self._schedule.wait, self.probing = pilot.patience + pilot.delay, True
            names = " and ".join(one.name for one in compress(self._plant.u_signals, self._probe.progress.inputs))
            reason = (
                f"the error stays large with {names} at a limit; a test will tell an overload from a reversed effect"
            )
            self.events.append(("probing", {"reason": reason}))
        if overload.running_away:
            self.alarm = OPPOSITE

    def aim(self, setpoint: Vector) -> None:
        if setpoint != self._setpoint and self._pilot:
            self._schedule.wanted |= not self._pilot.policy.follows
            self.due |= self._schedule.granted
            self._pilot.aim(self._setpoint, setpoint)
            self._overload.expected = True
        self._setpoint = setpoint

    def steer(self, *, driving: bool, frozen: bool) -> None:
        self._driving, self._frozen = driving, frozen
        if not driving:
            self._probe.recentre()

    def prime(self, xs: Array, us: Array, ds: Array) -> None:
        applied = np.vstack([us[:1], us[:-1]])
        known = np.isfinite(applied.sum(1))
        kept = known | np.isfinite(xs).any(1)
        linked = np.r_[False, kept[:-1]] & known
        applied = np.where(known[:, None], applied, np.nan_to_num(us))
        self._history.extend(np.c_[linked, xs, applied, ds, np.tile(self._setpoint, (len(xs), 1))][kept])
        self._fold()
        self._tracking = self._recording = False
        self._contest, self.due = replace(self._contest, hints=replace(self._contest.hints, searched=0)), True

    def job(self) -> Job:
        history, schedule = self._history, self._schedule
        self.due = False
        self._fold()
        schedule.restart(history.age, self._shortest)
        if self._costs.varying or not self._driving:
            schedule.wait = min(schedule.wait, WINDOW)
        return Snapshot(
            settings=self._settings,
            record=history.record(),
            regimes=self._regimes,
            contest=self._contest,
            costs=list(self._costs.costs),
            setpoint=self._setpoint,
            limited=self._envelope.limited,
            price=self._envelope.price,
            suspect=self._suspect,
            watching=not self._driving,
            resting=self._pilot.resting if self._pilot and self._driving else None,
        )

    @property
    def _suspect(self) -> int:
        pilot = self._pilot
        return max(pilot.authority.suspect, self._overload.suspect(pilot.patience)) if pilot else 0

    @property
    def _shortest(self) -> int:
        """Of a sub-epoch. While an earlier model is in use, there is no hurry."""
        return self._pilot.patience if self._pilot and self._contest.standing == Standing.CHALLENGED else 2

    def adopt(self, plan: Tree) -> None:
        revision: Revision = LAYOUTS.unpack(plan["revision"])
        pilot, history = pilot_for(revision.policy, self._settings, revision.tables), self._history
        pilot.track, last, carried = revision.track, self._pilot, self._carried
        if history.end > revision.end:
            pilot.follow(history.since(revision.end - 1), begin=False)
        if last and not self.probing:
            before = last.authority
            stronger = pilot.strength / last.strength if before.factor > 1 else 1.0
            pilot.authority = pilot.authority.succeeding(before, stronger)
        if last and pilot.tethered and not last.tethered:
            base = self._limits.base(self._seen.x, self._setpoint)
            carried = replace(carried, borne=np.subtract(self._seen.applied, base).tolist())
        if last and self._overload.ticks:  # A distance counts in the policy's own usual errors.
            self._overload.distance *= float((last.policy.usual_error / pilot.policy.usual_error).max())
        pilot.carried = carried
        self._pilot, self._tracking, self._contest = pilot, self._recording, revision.contest
        self._regimes = self._regimes if revision.regimes is None else revision.regimes
        if cut := revision.cut:
            history.cut(cut, LAGS)
            self._schedule.wait = min(self._schedule.wait, Schedule.length(history.age, self._shortest))
            self._probe.restart()
        if revision.contest.hints.unfinished:
            self._schedule.wanted = True
            self.due |= self._schedule.granted
        self._probe.review(revision.doubts)
        self._update_probing()

    def take_over(self) -> Tree:
        if not (plan := read_answer(solve(self.job())).plan):
            return {}
        self.adopt(plan)
        self._probe.finish()
        self._update_probing()
        report: Tree = plan["report"]
        return report

    def portrait(self) -> Portrait | None:
        return self._pilot.policy.portrait if self._pilot else None

    def reconsider(self) -> None:
        self._envelope = self._envelope.under(self._plant)
        self._carry(replace(self._carried, backoff=self._envelope.backoff))
        self._probe.reconsider()
        self._update_probing()
        self.due |= self._pilot is not None

    def keep_costs(self, other: Learner) -> None:
        if isinstance(other, PracticalLearner):
            self._costs = other._costs

    def status(self) -> Tree:
        pilot = self._pilot
        return {
            "suggested": None if self._driving or not self._suggested else self._limits.level(self._suggested),
            "limit": pilot and pilot.crossing,
            "plan_failures": self._failures,
            "keenness": pilot and pilot.keenness,
            "gain_factor": pilot and pilot.authority.factor,
        }

    def state(self) -> Tree:
        pilot, carried = self._pilot, self._carried
        state = State(
            record=self._history.record(),
            regimes=self._regimes,
            contest=self._contest,
            running=Running(pilot.policy, pilot.track, carried.innovations, carried.resting) if pilot else None,
            progress=self._probe.progress,
            overload=self._overload,
            schedule=self._schedule,
            envelope=replace(self._envelope, backoff=carried.backoff),
            silences=carried.silences,
            borne=carried.borne,
            due=self.due,
            alarm=self.alarm,
            tracking=self._tracking,
            recording=self._recording,
            setpoint=self._setpoint,
            d=self._d,
            suggested=self._suggested,
            ramp=carried.ramp,
        )
        return {"state": LAYOUTS.pack(state), "costs": self._costs.state()}

    def restore(self, tree: Tree) -> None:
        self._costs.restore(tree["costs"])
        state, had_policy = migrations.current(tree, self._settings)
        self._history = History(self._plant, self._settings.depth, state.record)
        self._settings, self._schedule = replace(self._settings, depth=self._history.depth), state.schedule
        self._regimes, self._contest, self._envelope = state.regimes, state.contest, state.envelope
        self.due, self._tracking, self._recording = state.due, state.tracking, state.recording
        self._setpoint, self._d, self._suggested = state.setpoint, state.d, state.suggested
        self._pilot = None
        carried = Carried(state.envelope.backoff, state.borne, state.silences, state.ramp or Ramp.at(state.setpoint))
        if running := state.running:
            self._pilot = pilot_for(running.policy, self._settings)
            self._pilot.track = running.track
            carried = replace(carried, innovations=running.innovations, resting=running.resting)
        self._carry(carried)
        self._probe.progress, self._overload, self.alarm = state.progress, state.overload, state.alarm
        self._update_probing()
        if had_policy:
            self.take_over()

    @property
    def _carried(self) -> Carried:
        return self._pilot.carried if self._pilot else replace(self._before_a_pilot, ramp=Ramp.at(self._setpoint))

    def _carry(self, carried: Carried) -> None:
        if self._pilot:
            self._pilot.carried = carried
        else:
            self._before_a_pilot = carried

    def _update_probing(self) -> None:
        self.probing = self._probe.running or self._pilot is None

    def _tested(self, u: Vector, base: Vector) -> Vector:
        probe, seen, pilot = self._probe, self._seen, self._pilot
        if not probe.running:
            return u
        if self._frozen or not self._driving:
            return probe.quiet(u, base)
        room = distances(seen.x, self._plant, seen.ahead)
        model, share = pilot.policy.model if pilot else None, self._envelope.probe_share(room)
        share = LEAST_SHARE if probe.overshoots(seen.x, self._setpoint, model) else share
        situation = partial(self._situation, room)
        return probe.action(u, base, seen, model, share, situation, bounded=not np.isinf(room).all())

    def _situation(self, room: Array) -> Situation:
        probe, pilot = self._probe, self._pilot
        errors = np.nan_to_num(np.subtract(self._seen.x, self._setpoint))
        known = Situation(self._settings.known_signs, errors, room)
        # An early regression may have any sign, as a dead time hides the response from it.
        if pilot and (probe.progress.round or (pilot.policy.room > 1 and not pilot.policy.model.exact)):
            effects = np.where((pilot.effects * known.effects > 0) | (known.effects == 0), pilot.effects, known.effects)
            known = Situation(
                effects, errors * pilot.policy.priced / pilot.policy.model.scale[: len(errors)] ** 2, room
            )
        return known


def _alike(one: Vector, other: Vector) -> bool:
    return all(abs(a - b) <= 1e-8 + 1e-5 * abs(b) for a, b in zip(one, other, strict=True))
