"""The `practical` profile: the loop's half of it. The other half is `resolve`."""

from collections.abc import Callable
from dataclasses import replace
from math import isnan

import numpy as np

from dapctl.arrays import Array, Tree, Vector
from dapctl.config import Config
from dapctl.loop.learner import Job, Learner, Observation
from dapctl.loop.limits import Limits
from dapctl.model import Model
from dapctl.portrait import Portrait
from dapctl.practical import format1
from dapctl.practical.history import BLIND, SERVED, SKIPPED, UNLINKED, History
from dapctl.practical.identify.likelihood import LAGS
from dapctl.practical.identify.select import Hints
from dapctl.practical.layouts import LAYOUTS
from dapctl.practical.resolve import Snapshot
from dapctl.practical.run.comparison import HUNTING, Comparison, compared, hunts
from dapctl.practical.run.envelope import Envelope, distances
from dapctl.practical.run.estimator import follow
from dapctl.practical.run.guard import Guard, probation, tether_room
from dapctl.practical.run.pilot import Pilot
from dapctl.practical.run.probe import Probe
from dapctl.practical.run.recent_costs import WINDOW, RecentCosts
from dapctl.practical.run.reversal import ReversalTest
from dapctl.practical.run.schedule import Schedule
from dapctl.practical.run.trust import misleads
from dapctl.practical.settings import Settings
from dapctl.practical.state import Revision, Running, State
from dapctl.vectors import MISSING
from dapctl.worker import read_answer, solve


class PracticalLearner:
    """Implements `dapctl.loop.learner.Learner`."""

    def __init__(self, config: Config) -> None:
        self._settings = settings = Settings.of(config)
        self._plant = plant = config.plant
        self._history = History(plant, settings.depth)
        self._costs = RecentCosts(config.first_cost)
        self._schedule = Schedule(plant.states, settings.probe_ticks + 1)
        self._probation = 0
        """The age up to which the policy is tethered to the base policy."""
        self._probe, self._reversal = Probe(settings), ReversalTest()
        self._former: Model | None = None
        self._pilot: Pilot | None = None
        self._comparison: Comparison | None = None

        self.due, self.probing = False, True
        self.alarm: str | None = None
        self.events: list[tuple[str, Tree]] = []
        self._driving, self._frozen = True, False
        self._tracking = self._recording = False
        self._setpoint, self._d = plant.setpoint, [MISSING] * plant.disturbances
        self._suggested: Vector | None = None
        self._guard, self._envelope = Guard([0] * plant.states, []), Envelope.of(plant)
        self._seen = Observation(plant.setpoint, plant.u_rest, [], None, 0)
        self._hints, self._failures = Hints(), 0

    def foresee(self, x: Vector, applied: Vector, d: Vector) -> Vector | None:
        pilot = self._pilot
        if pilot is None or self.probing or not self._tracking or (self._probation and self._tethered):
            return None
        return pilot.foresee(x + applied + self._d, d + self._setpoint, self._envelope.backoff)

    @property
    def _tethered(self) -> bool:
        return self._history.age < self._probation

    def observe(self, seen: Observation) -> None:
        self._seen, (x, applied, d, cost, elapsed, ahead, _, blind) = seen, seen
        if not elapsed:
            self._guard.restart()
            self.alarm, self._reversal.left, self._comparison = None, 0, None
        elif elapsed > 1:
            for _ in range(elapsed - 1):
                self._take(SKIPPED, [MISSING] * len(x), applied, self._d)
        self._take(UNLINKED if not elapsed else BLIND if blind else SERVED, x, applied, d)
        if cost is not None and not self._frozen and self._costs.add(cost) and self._pilot:
            self._schedule.wanted = True
        if ahead and self._envelope.meet(ahead, d, elapsed) and self._pilot:
            self.due = True
            if self._frozen:
                reason = "a schedule has a limit or a price that the frozen policy was not made for; go on learning"
                self.events.append(("warning", {"reason": reason}))

    def _take(self, link: float, x: Vector, applied: Vector, d: Vector) -> None:
        if pilot := self._pilot:
            estimator = pilot.estimator
            if link and self._tracking:
                estimator.step(x, applied, d and estimator.filled(self._d))
            else:
                estimator.begin(x, applied, estimator.filled(d))
            self._tracking = True
        self._d = d
        if not self._frozen:
            self._history.append(link if self._recording else UNLINKED, x, applied, d, self._setpoint)
        self._recording = not self._frozen

    def propose(self, base: Callable[[], Vector]) -> Vector:
        pilot, seen, envelope = self._pilot, self._seen, self._envelope
        if pilot is None:
            u = base()
        else:
            d = seen.d and pilot.estimator.filled(seen.d)
            u = pilot.act(d, self._setpoint, envelope.backoff, seen.applied, seen.ahead, envelope.skill, seen.waits)
            if self._probation and self._tethered:
                room = tether_room(pilot.policy.model, self._history.age, self._settings)
                u = self._guard.tether(u, base(), seen.applied, room)
        if self.probing:
            u = self._reversal.action(u) if self._reversal.left else self._tested(u, base())
        self._suggested = u
        return u

    def learn(self) -> None:
        pilot = self._pilot
        if pilot:
            pilot.feedback.advance()
            # A tick that went as predicted, while all was well, gives the guard nothing to see.
            if (
                pilot.path
                or not pilot.estimator.ordinary
                or self._guard.level
                or self._comparison
                or pilot.held_back
                or self._reversal.pinned
            ):
                self._watch(pilot)
        if self.probing:
            self._update_probing()
        if self._frozen:
            return
        if pilot and self._driving and not self.probing and misleads(self._history, pilot, self._settings):
            self._test_again()
        if self._schedule.tick(pilot.estimator.energy if pilot else 0.0, self._seen.elapsed or 1):
            self.due = True
            if self._history.overfull:  # A job is the usual time to fold, but one may never be taken.
                self._fold()

    def _test_again(self) -> None:
        if self._probe.repeat():
            self.probing, self._hints = True, replace(self._hints, searched=0)
            reason = "the errors grow as the inputs move away; testing again around the base policy"
            self.events.append(("probing", {"reason": reason}))

    def _fold(self) -> None:
        while self._history.full:
            self._history.fold(self._hints.retention)

    def _watch(self, pilot: Pilot) -> None:
        seen, plant, guard, path = self._seen, self._plant, self._guard, pilot.path
        errors = [seen.x[i] - self._setpoint[i] for i in pilot.priced]
        self.alarm = guard.watch(errors, pilot.spreads, pilot.estimator.wild)
        if self._driving and not self.probing and (self._comparison or not pilot.estimator.ordinary):
            self._comparison = compared(self._comparison, pilot, seen.x, self._setpoint, seen.applied)
            if self._comparison and hunts(self._comparison, plant.inputs):
                self._comparison, self.alarm = None, HUNTING
        else:
            self._comparison = None
        if any(guard.ages) or isnan(sum(seen.x)):
            self.alarm = guard.silent(seen.x, seen.elapsed or 1, pilot.needed, plant) or self.alarm
        if pilot.estimator.stepped:
            pilot.estimator.stepped, self._reversal.upset = False, self._history.end
        if pilot.held_back and (path is None or pilot.feedback.held is None):
            self._schedule.wanted = True  # The policy was made for a setpoint that was out of reach.
        if path is None:
            self._reversal.pinned = 0
        elif self._driving and not self.probing:
            if self._reversal.watch(pilot.feedback.held, self._history.end, pilot.policy) and not self._frozen:
                self._let_go(pilot)
            self._failures += not path.solved
            if path.binding is not None:
                self._envelope.correct(distances(seen.x, plant, seen.ahead), path, pilot.policy.limited, plant)

    def _let_go(self, pilot: Pilot) -> None:
        plant, u = self._plant, np.array(self._seen.applied)
        inward = 2 * self._settings.probe * ((u <= plant.u_min).astype(float) - (u >= plant.u_max))
        errors = np.nan_to_num(np.subtract(self._seen.x, self._setpoint))
        if self._reversal.start(inward, errors, pilot.policy, self._history.end):
            self.probing = True
            self._schedule.wait = self._reversal.shortened(self._schedule.wait, self._history.end)
            self.events.append(("probing", {"reason": "an upset has left an input at its limit; letting go briefly"}))

    def aim(self, setpoint: Vector) -> None:
        if setpoint != self._setpoint and self._pilot:
            self._schedule.wanted |= not self._pilot.follows_exactly
            self._guard.restart()
        self._setpoint = setpoint

    def steer(self, *, driving: bool, frozen: bool) -> None:
        self._driving, self._frozen = driving, frozen
        if not driving:
            self._probe.recentre()
            self._reversal.left = 0

    def prime(self, xs: Array, us: Array, ds: Array) -> None:
        applied = np.vstack([us[:1], us[:-1]])
        known = np.isfinite(applied.sum(1))
        kept = known | np.isfinite(xs).any(1)
        linked = np.r_[False, kept[:-1]] & known
        applied = np.where(known[:, None], applied, np.nan_to_num(us))
        self._history.extend(np.c_[linked, xs, applied, ds, np.tile(self._setpoint, (len(xs), 1))][kept])
        self._fold()
        self._tracking = self._recording = False
        self._hints, self.due = replace(self._hints, searched=0), True

    def job(self) -> Job:
        history, schedule = self._history, self._schedule
        self.due = False
        self._fold()
        schedule.restart(history.age)
        schedule.wait = self._reversal.shortened(schedule.wait, history.end)
        if self._costs.varying or not self._driving:
            schedule.wait = min(schedule.wait, WINDOW)
        return Snapshot(
            settings=self._settings,
            record=history.record(),
            costs=list(self._costs.costs),
            setpoint=self._setpoint,
            limited=self._envelope.limited,
            price=self._envelope.price,
            last=self.model(),
            former=self._former,
            hints=self._hints,
            suspect=self._reversal.suspect(history.end),
            watching=not self._driving,
        )

    def adopt(self, plan: Tree) -> None:
        revision: Revision = LAYOUTS.unpack(plan["revision"])
        pilot, history = Pilot(revision.policy, self._settings), self._history
        pilot.check()
        pilot.estimator.restore(revision.estimate)
        follow(pilot.estimator, history.since(revision.end - 1), begin=False)
        pilot.estimator.stepped = False
        if self._pilot and self._pilot.policy.M.shape == pilot.policy.M.shape:
            pilot.feedback.innovations = self._pilot.feedback.innovations
        self._pilot, self._tracking = pilot, self._recording
        self._hints, self._former = revision.hints, revision.former

        if cut := revision.cut:
            history.cut(cut, LAGS)
            self._schedule.wait = min(self._schedule.wait, Schedule.length(history.age))
            self._probe.restart()
            if not self._plant.has_gain:
                self._guard.departure = np.subtract(self._seen.applied, self._plant.u_rest).tolist()
        self._probe.review(revision.evident, revision.settled)
        self._update_probing()

    def take_over(self) -> None:
        if plan := read_answer(solve(self.job())).plan:
            self.adopt(plan)
            self._probe.finish()
            self._update_probing()

    def model(self) -> Model | None:
        return self._pilot.policy.model if self._pilot else None

    def portrait(self) -> Portrait | None:
        return self._pilot.policy.portrait if self._pilot else None

    def reconsider(self) -> None:
        self._envelope = self._envelope.under(self._plant)
        self._probe.reconsider()
        self._update_probing()
        self.due |= self._pilot is not None

    def keep_costs(self, other: Learner) -> None:
        if isinstance(other, PracticalLearner):
            self._costs = other._costs

    def status(self) -> Tree:
        suggested = None if self._driving or not self._suggested else Limits(self._plant).level(self._suggested)
        return {"suggested": suggested, "limit": self._pilot and self._pilot.crossing, "plan_failures": self._failures}

    def state(self) -> Tree:
        pilot = self._pilot
        running = Running(pilot.policy, pilot.estimator.state(), pilot.feedback.innovations) if pilot else None
        state = State(
            record=self._history.record(),
            running=running,
            progress=self._probe.progress,
            former=self._former,
            schedule=self._schedule,
            guard=self._guard,
            comparison=self._comparison,
            reversal=self._reversal,
            envelope=self._envelope,
            due=self.due,
            alarm=self.alarm,
            tracking=self._tracking,
            recording=self._recording,
            setpoint=self._setpoint,
            d=self._d,
            suggested=self._suggested,
            hints=self._hints,
        )
        return {"state": LAYOUTS.pack(state), "costs": self._costs.state()}

    def restore(self, tree: Tree) -> None:
        self._costs.restore(tree["costs"])
        state: State = LAYOUTS.unpack(tree["state"]) if "state" in tree else format1.migrated(tree, self._settings)
        self._history = History(self._plant, self._settings.depth, state.record)
        self._settings, self._schedule = replace(self._settings, depth=self._history.depth), state.schedule
        self._guard, self._reversal, self._envelope = state.guard, state.reversal, state.envelope
        self.due, self._tracking, self._recording = state.due, state.tracking, state.recording
        self._setpoint, self._d, self._suggested = state.setpoint, state.d, state.suggested
        self._hints, self._former, self._comparison = state.hints, state.former, state.comparison
        self._pilot = None
        if running := state.running:
            self._pilot = pilot = Pilot(running.policy, self._settings)
            pilot.estimator.restore(running.estimate)
            pilot.feedback.innovations = running.innovations
        self._probe.progress, self.alarm = state.progress, state.alarm
        self._update_probing()
        if "state" not in tree and format1.was_in_control(tree):
            self.take_over()

    def _update_probing(self) -> None:
        until = probation(self.model(), self._former, self._probe.progress, self._settings)
        self._probation = until if self._history.age < until else 0
        self.probing = self._probe.running or self._pilot is None or self._reversal.left > 0

    def _tested(self, u: Vector, base: Vector) -> Vector:
        probe, seen = self._probe, self._seen
        if not probe.running:
            return u
        if self._frozen or not self._driving:
            return probe.quiet(u, base)
        share = self._envelope.probe_share(distances(seen.x, self._plant, seen.ahead))
        return probe.action(u, base, seen, self.model(), share)
