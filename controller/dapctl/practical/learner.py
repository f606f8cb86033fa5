"""The `practical` profile: the loop's half of it. The other half is `resolve`."""

import math
from dataclasses import asdict

import numpy as np

from dapctl.arrays import Array, Tree, Vector
from dapctl.config import Config
from dapctl.costs import Cost
from dapctl.loop.learner import Job
from dapctl.loop.limits import Limits
from dapctl.model import Model
from dapctl.practical.identify.history import MOST_TICKS, Archive, History
from dapctl.practical.resolve import Snapshot
from dapctl.practical.run.bias import BLOCK, BiasWatch
from dapctl.practical.run.limit_test import LimitTest
from dapctl.practical.run.policy import MOST_DOUBLINGS, Policy
from dapctl.practical.run.probe import Probe
from dapctl.practical.run.recent_costs import WINDOW, RecentCosts
from dapctl.practical.run.runaway import Runaway
from dapctl.practical.run.schedule import Schedule
from dapctl.practical.settings import Settings

_STORED = (
    "due",
    "_setpoint",
    "_suggested",
    "_probe_left",
    "_probe_tick",
    "_probe_rest",
    "_tracking",
    "_recording",
    "_epoch_start",
)


class PracticalLearner:
    """Implements `dapctl.loop.learner.Learner`."""

    def __init__(self, config: Config) -> None:
        self._settings = settings = Settings.of(config)
        self._plant = plant = config.plant
        self._limits = Limits(plant)
        self._history = History(plant, settings.depth)
        self._costs = RecentCosts(config.first_cost)
        self._schedule = Schedule(plant.lags * (plant.states + plant.inputs), plant.states, settings.probe_ticks + 1)
        self._runaway = Runaway(usual=math.sqrt(plant.states) + 3.0)
        self._probe, self._limit_test = Probe(settings), LimitTest()
        self._plan: Tree | None = None
        self._policy: Policy | None = None
        self._bias: BiasWatch | None = None

        self.due = self.probing = False
        self.alarm: str | None = None
        self._driving, self._frozen = True, False
        self._setpoint = plant.setpoint
        self._suggested: Vector | None = None
        self._probe_left, self._probe_tick = settings.probe_ticks + 1, 0
        self._probe_rest: Vector | None = plant.u_rest
        """What the probe is centred on. None: on the action that someone else has left the plant at."""
        self._tracking = self._recording = False
        """Whether the policy's memory, and the history, hold the tick before this one."""
        self._epoch_start = 0
        self._x = self._applied = plant.u_rest

    def observe(self, x: Vector, applied: Vector, cost: Cost | None, linked: bool) -> None:
        self._x, self._applied = x, applied
        if not linked:
            self._tracking = False
        if self._frozen:
            self._recording = False
            return
        self._history.append(linked and self._recording, x, applied, self._setpoint)
        self._recording = True
        if cost is not None and self._costs.add(cost) and self._policy:
            self._schedule.wanted = True

    def propose(self) -> Vector:
        policy = self._policy
        if policy is None:
            u = self._limits.base(self._x, self._setpoint)
        elif self._tracking:
            u = policy.step(self._x, self._applied)
            if policy.clipped > MOST_DOUBLINGS:
                self.alarm, self._tracking = "the readings are far from anything that the model predicts", False
            elif self._runaway.watch(policy.distance):
                self.alarm = self._runaway_alarm()
        else:
            u = policy.begin(self._x, self._applied)
            if not self._runaway.doublings:
                self._runaway.settle(policy.distance)
            self._tracking = True
        self.probing = self._probe_left > 0 or policy is None
        if self.probing:
            u = self._probe_action()
        elif self._limit_test.left and self._driving and not self._frozen:
            u, self.probing = self._limit_test_action(u), True
        self._suggested = u
        return u

    def learn(self) -> None:
        if self._frozen:
            return
        policy, history = self._policy, self._history
        if self._schedule.tick(policy.surprise, policy.novelty) if policy else self._schedule.tick(0.0, 0.0):
            self.due = True
        if policy and self._bias and self._bias.suspects(policy.seen) and self._schedule.wait > BLOCK // 2:
            self._schedule.wanted = True
        if history.end - history.start >= MOST_TICKS:
            history.fold()

    def aim(self, setpoint: Vector) -> None:
        if setpoint != self._setpoint and self._policy:
            self._policy.aim(setpoint)
            self._runaway.settle(0.0)
            self._limit_test.left = 0
            self._schedule.wanted = True
        self._setpoint = setpoint

    def steer(self, *, driving: bool, frozen: bool) -> None:
        self._driving, self._frozen = driving, frozen
        if not driving:
            self._probe_rest = None

    def prime(self, xs: Array, us: Array) -> None:
        applied = np.vstack([us[:1], us[:-1]])
        seen, known = np.isfinite(xs.sum(1)), np.isfinite(applied.sum(1))
        linked = np.r_[False, seen[:-1]] & known
        table = np.c_[linked, xs, np.where(known[:, None], applied, 0.0), np.tile(self._setpoint, (len(xs), 1))]
        self._history.extend(table[seen])
        self._recording, self.due = False, True

    def job(self) -> Job:
        history, schedule = self._history, self._schedule
        self.due = False
        schedule.restart(history.end - self._epoch_start)
        if self._costs.varying or not self._driving:
            schedule.wait = min(schedule.wait, WINDOW)
        costs, ticks = list(self._costs.costs), history.latest()
        return Snapshot(
            self._settings, history.archive, ticks, history.start, costs, self._setpoint, self._plan, not self._driving
        )

    def adopt(self, plan: Tree) -> None:
        self._install(plan)
        if cut := plan["cut"]:
            self._history.replace(Archive(cut["archive"], cut["count"]), cut["start"])
            self._epoch_start = cut["start"]
            self._schedule.wait = min(self._schedule.wait, Schedule.length(self._history.end - cut["start"]))
            if not cut["count"]:
                self._probe_left, self._probe_rest = self._settings.probe_ticks, self._plant.u_rest
        if plan["excited"]:
            self._probe_left = 0
        self._limit_test.review(plan, self._settings.probe * self._settings.reach, self._history.end)

    def model(self) -> Model | None:
        return Model(self._plan["model"], self._plan["lags"]) if self._plan else None

    def status(self) -> Tree:
        return {"suggested": None if self._driving or not self._suggested else self._limits.level(self._suggested)}

    def state(self) -> Tree:
        policy = self._policy
        return {name.lstrip("_"): getattr(self, name) for name in _STORED} | {
            "history": self._history.state(),
            "costs": self._costs.state(),
            "schedule": asdict(self._schedule),
            "runaway": asdict(self._runaway),
            "limit_test": asdict(self._limit_test),
            "plan": self._plan,
            "policy": policy and {"memory": policy.memory.copy(), "clipped": policy.clipped},
            "bias": self._bias and self._bias.state(),
        }

    def restore(self, state: Tree) -> None:
        for name in _STORED:
            setattr(self, name, state[name.lstrip("_")])
        self._history.restore(state["history"])
        self._costs.restore(state["costs"])
        self._schedule, self._runaway = Schedule(**state["schedule"]), Runaway(**state["runaway"])
        self._limit_test = LimitTest(**state["limit_test"])
        self._plan = self._policy = self._bias = None
        if state["plan"]:
            policy, bias = self._install(state["plan"])
            policy.memory, policy.clipped = state["policy"]["memory"].copy(), state["policy"]["clipped"]
            bias.restore(state["bias"])
        self.probing = self._probe_left > 0 or self._policy is None

    def _install(self, plan: Tree) -> tuple[Policy, BiasWatch]:
        old = self._policy
        if last := self._plan:
            ticks = abs(plan["samples"] - last["samples"])
            plan = plan | {"spread": self._runaway.yardstick(last["spread"], plan["spread"], ticks)}
        policy, bias = Policy(plan, self._plant, self._setpoint), BiasWatch(plan)
        if old and len(old.memory) == len(policy.memory):
            policy.memory, policy.clipped = old.memory, old.clipped
        elif old:
            self._tracking = False
        self._plan, self._policy, self._bias = plan, policy, bias
        return policy, bias

    def _probe_action(self) -> Vector:
        base = self._limits.base(self._x, self._setpoint)
        if self._frozen or not self._driving or not self._probe_left:
            return base
        feedback = np.subtract(base, self._plant.u_rest)
        if self._probe_rest is None:
            self._probe_rest = (self._applied - feedback).tolist()
        self._probe_left -= 1
        self._probe_tick += 1
        if self._probe_left == 1:
            self._schedule.wait = 0
        return self._probe.action(self._probe_tick - 1, np.array(self._probe_rest), feedback)

    def _limit_test_action(self, u: Vector) -> Vector:
        self._probe_tick += 1
        if self._limit_test.left == 1:
            self._schedule.wait = min(self._schedule.wait, 2)
        signs = self._probe.signs(self._probe_tick - 1)
        return self._limit_test.action(self._limits.level(u), signs, self._history.end)

    def _runaway_alarm(self) -> str:
        assert self._plan is not None
        warning = self._plan["report"]["warning"]
        return f"the state is running away; {warning or 'an unstable plant needs a stabilising plant.gain'}"
