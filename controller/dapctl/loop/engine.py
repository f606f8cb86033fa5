"""The deterministic core that the embedded controller, the daemon and replay all drive."""

from typing import Any

from dapctl.arrays import Array, Tree, Vector
from dapctl.config import Config
from dapctl.costs import Cost
from dapctl.costs.reader import CostReader
from dapctl.costs.terms import restored, stored
from dapctl.errors import InputError, StepError, quoted, suggestion
from dapctl.loop.learner import Job, Learner, Outcome
from dapctl.loop.limits import Limits
from dapctl.loop.profiles import make_learner
from dapctl.loop.supervisor import Supervisor
from dapctl.loop.ticks import checked_tick, staleness
from dapctl.model import Model
from dapctl.vectors import checked_vector

HELD_REFUSALS = 2
"""Refused ticks in a row on which the last action is held, before the base policy takes over."""

_STORED = (
    *("steps", "policy", "failures", "last_error", "report", "frozen", "solving", "setpoint", "tick", "x", "action"),
    *("applied", "_refusals", "_refused_action", "_takes_any_tick"),
)


class Engine:
    """A tick is `observe`, `act`, then `learn`; the reply can leave before `learn`.

    Whoever drives it runs the re-solves: when `due`, take `job()`, and pass the outcome to `conclude`. For runs that
    repeat exactly, do both between `observe` and `act`; in real time, do each between ticks. Nothing here reads a
    clock, so the same calls in the same order give the same actions. Lists that it hands out must not be changed.
    """

    tick: int | None
    x: Vector | None
    action: Vector
    applied: Vector
    refusal: tuple[int | None, Vector | None] | None
    _refused_action: Vector
    _refusals: int
    _takes_any_tick: bool

    def __init__(self, config: Config) -> None:
        self.config = config
        plant = config.plant
        self._states, self._inputs = plant.states, plant.inputs
        self._limits = Limits(plant)
        self._costs = CostReader(plant.states, plant.inputs)
        self._supervisor = Supervisor(plant, manual=config.learning.mode == "manual")
        self._learner: Learner = make_learner(config)
        self.steps = self.policy = self.failures = 0
        self.last_error: str | None = None
        self.report: Tree = {}
        self.frozen = self.solving = False
        self.setpoint = plant.setpoint
        self.cost: Cost | None = config.first_cost
        """The cost last revealed. It stays the same object until a different one comes."""
        self.events: list[tuple[str, Tree]] = []
        """What people should hear of, as (name, fields). The driver empties it."""
        self.reset()
        self._steer()

    # One tick

    def observe(
        self, x: Any, cost: Any = None, setpoint: Any = None, u_applied: Any = None, t: Any = None, named: bool = False
    ) -> bool:
        """Check and take in a request. False means that it repeats the last one, whose reply is still `action`.

        Tick 0 starts a new run unless the client has `named` its run. Raises StepError, having changed nothing but
        what `refuse` changes; `refusal` then holds the arguments of that call, or None if there was none.
        """
        state = tick = None
        try:
            tick = None if t is None else checked_tick(t)
            state = checked_vector(x, self._states, "x", "bad_state")
            revealed = self.cost if cost is None else self._costs.read(cost)
            target = self.setpoint if setpoint is None else self._checked_setpoint(setpoint)
            applied = None if u_applied is None else checked_vector(u_applied, self._inputs, "u_applied", "bad_action")
        except InputError as error:
            self.refusal = tick, state
            raise StepError(error.code, error.message, self.refuse(tick, state)) from None

        last = self.tick
        if tick is None:
            tick = 0 if last is None else last + 1 + self._refusals
        elif last is not None and tick != last + 1:
            same = state == self.x and revealed == self.cost and target == self.setpoint
            if tick == last and same and applied in (None, self.applied):
                return False
            if tick == 0 and not named:
                self.reset()
                last = None
            elif not self._takes_any_tick and (why := staleness(tick, last)):
                self.refusal = None
                raise StepError("stale", why, self.safe_action(state))

        linked = last == tick - 1 and not self._takes_any_tick
        if applied is None:
            applied = self._refused_action if self._refusals else self.action
        if target != self.setpoint:
            self.set_setpoint(target)
        self.tick, self.x, self.applied, self.cost = tick, state, applied, revealed
        self._refusals, self._takes_any_tick = 0, False
        self._learner.observe(state, applied, revealed, linked)
        return True

    def act(self) -> Vector:
        learner = self._learner
        u = learner.propose()
        if learner.alarm or not self._supervisor.idle:
            u = self._supervised(u)
        self.action = self._limits.apply(u, self.applied)
        self.steps += 1
        return self.action

    def learn(self) -> None:
        self._learner.learn()

    def refuse(self, tick: int | None, x: Vector | None) -> Vector:
        """The action for a tick that cannot be served: the last one briefly, then the base policy."""
        if tick is not None and self.tick is not None and tick <= self.tick:
            return self.safe_action(x)
        if not self._refusals:
            self._refused_action = self._limits.apply(self.action, self.action)
        self._refusals += 1
        if (self._refusals > HELD_REFUSALS or self.tick is None) and not self._supervisor.manual:
            self._refused_action = self._limits.apply(self._limits.base(x, self.setpoint), self._refused_action)
        return self._refused_action

    def safe_action(self, x: Vector | None = None) -> Vector:
        """The base policy within the limits (in manual, the held action). Changes nothing."""
        last = self._refused_action if self._refusals else self.action
        return self._limits.apply(last if self._supervisor.manual else self._limits.base(x, self.setpoint), last)

    # Between ticks

    def reset(self) -> None:
        """Start a new run: keep what was learned, drop the ticks, the disturbances and the last action."""
        self.tick = self.x = None
        self.action = self.applied = self._refused_action = self.config.plant.u_rest
        self.refusal = None
        self._refusals = 0
        self._takes_any_tick = False
        self._supervisor.restart()
        self._steer()

    def resume(self) -> None:
        """Go on after the process has restarted: any tick may come next, and a running re-solve is lost."""
        self._takes_any_tick = True
        if self.solving:
            self.solving, self._learner.due = False, True

    def set_setpoint(self, setpoint: Any) -> None:
        self.setpoint = self._checked_setpoint(setpoint)
        self._learner.aim(self.setpoint)

    def set_mode(self, mode: Any) -> None:
        if not isinstance(mode, str) or mode not in ("auto", "manual"):
            raise InputError("bad_mode", f"mode is {quoted(mode)}; {suggestion(mode, ('auto', 'manual'))}")
        self._supervisor.set_manual(mode == "manual")
        self._steer()

    def set_frozen(self, frozen: bool) -> None:
        self.frozen = frozen
        self._steer()

    def prime(self, xs: Array, us: Array) -> None:
        """Take in a recording: row t holds x[t] and the action that followed it, or NaN in a gap. Becomes due."""
        self.reset()
        self._learner.prime(xs, us)

    # Re-solves

    @property
    def due(self) -> bool:
        return self._learner.due and not self.solving and not self.frozen

    def job(self) -> Job:
        self.solving = True
        return self._learner.job()

    def conclude(self, outcome: Outcome) -> None:
        """Adopt the running job's plan if it is sound. Otherwise keep the last policy, and say so."""
        self.solving = False
        if self.frozen:
            self._learner.due = True
            return
        error = outcome.error
        if outcome.plan is not None:
            try:
                report = dict(outcome.plan["report"])
                self._learner.adopt(outcome.plan)
            except (ValueError, KeyError, TypeError) as fault:
                error = f"the new policy was rejected: {fault}"
            else:
                if report.get("warning") and report["warning"] != self.report.get("warning"):
                    self.events.append(("warning", {"reason": report["warning"]}))
                if report.get("change"):
                    self.events.append(("plant_changed", {"reason": report["change"]}))
                self.policy, self.report = self.policy + 1, report
                return
        self.failures, self.last_error = self.failures + 1, error
        self.events.append(("solve_failed", {"reason": error}))

    # Looking in

    @property
    def mode(self) -> str:
        if self._supervisor.manual:
            return "manual"
        return "fallback" if self._supervisor.reason else "probing" if self._learner.probing else "auto"

    def model(self) -> Model | None:
        return self._learner.model()

    def status(self) -> Tree:
        return {
            "profile": self.config.learning.profile,
            "steps": self.steps,
            "t": self.tick,
            "mode": self.mode,
            "reason": self._supervisor.reason,
            "guard_trips": self._supervisor.trips,
            "frozen": self.frozen,
            "x": self.x and self.x[:],
            "u": self.action[:],
            "setpoint": self.setpoint[:],
            "policy": self.policy,
            "solving": self.solving,
            "solve_failures": self.failures,
            "solve_error": self.last_error,
            **self.report,
            **self._learner.status(),
        }

    def state(self) -> Tree:
        """All that `restore` needs to go on exactly, taken between ticks. Python costs are left out."""
        own = {name.lstrip("_"): getattr(self, name) for name in _STORED}
        parts = {"supervisor": self._supervisor.state(), "learner": self._learner.state()}
        return own | parts | {"cost": stored(self.cost)}

    def restore(self, state: Tree) -> None:
        for name in _STORED:
            setattr(self, name, state[name.lstrip("_")])
        self.cost = restored(state["cost"])
        self._supervisor.restore(state["supervisor"])
        self._steer()
        self._learner.restore(state["learner"])

    def _checked_setpoint(self, setpoint: Any) -> Vector:
        return checked_vector(setpoint, self._states, "setpoint", "bad_setpoint")

    def _steer(self) -> None:
        self._learner.steer(driving=self._supervisor.driving, frozen=self.frozen)

    def _supervised(self, proposal: Vector) -> Vector:
        assert self.x is not None
        supervisor, learner, limits = self._supervisor, self._learner, self._limits
        before = supervisor.reason
        supervisor.watch(self.x, learner.alarm, self.steps)
        learner.alarm = None
        if supervisor.reason != before:
            self.events.append(("guard_tripped", {"reason": supervisor.reason}) if not before else ("resumed", {}))
            self._steer()
        if not supervisor.shaping:
            return proposal
        return supervisor.shape(limits.level(proposal), limits.level(limits.base(self.x, self.setpoint)), self.applied)
