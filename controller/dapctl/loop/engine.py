"""The deterministic core that the embedded controller, the daemon and replay all drive."""

from typing import Any

from dapctl.arrays import Array, Tree, Vector
from dapctl.config import Config
from dapctl.costs import Cost
from dapctl.costs.reader import CostReader
from dapctl.costs.terms import restored, stored
from dapctl.errors import InputError, StepError, quoted, suggestion
from dapctl.loop.ahead import Ahead, announced, checked_ahead, overridden
from dapctl.loop.applied import Reports, assumed, checked_applied
from dapctl.loop.dwell import Dwell
from dapctl.loop.learner import Job, Learner, Observation, Outcome
from dapctl.loop.limits import Limits
from dapctl.loop.sensors import Sensors, checked_disturbances
from dapctl.loop.supervisor import Supervisor
from dapctl.loop.ticks import checked_tick, staleness
from dapctl.model import Model
from dapctl.vectors import MISSING, checked_readings, checked_vector, with_nones

HELD_REFUSALS = 2
"""Refused ticks in a row on which the last action is held, before the base policy takes over."""
ROUTINE = frozenset({"resumed", "policy_softened", "probing"})
"""Events that nobody needs to act on."""
LONGEST_HOLD = 64
"""Ticks over which a gap is bridged, if the action is known to have held."""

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
    reported: Vector
    """`applied`, but MISSING where it is only assumed."""
    ahead: Ahead | None
    """The schedules in force, from the last tick on."""
    refusal: tuple[int | None, Vector | None] | None
    _refused_action: Vector
    _refusals: int
    _takes_any_tick: bool

    def __init__(self, config: Config, learner: Learner) -> None:
        self.config = config
        plant = config.plant
        self._states, self._inputs = plant.states, plant.inputs
        self._limits = Limits(plant)
        self._costs = CostReader(plant.states, plant.inputs)
        self._supervisor = Supervisor(plant, manual=config.learning.mode == "manual")
        self._sensors, self._dwell = Sensors(plant), Dwell(plant)
        self._learner = learner
        self.steps = self.policy = self.failures = 0
        self.last_error: str | None = None
        self.report: Tree = {}
        self.frozen = self.solving = False
        self.setpoint = plant.setpoint
        self.cost: Cost | None = config.first_cost
        """The cost last revealed. It stays the same object until a different one comes."""
        self.d = [MISSING] * plant.disturbances
        """The measured disturbances, as they came with the last tick."""
        self.schedules: dict[str, Array] | None = None
        """Those that came with the last tick."""
        self.charge = 0.0
        """What the action of the tick before cost at its scheduled price."""
        self.events = learner.events
        """What people should hear of, as (name, fields). The driver empties it."""
        self.events += [("warning", {"reason": notice}) for notice in config.notices(plant.setpoint)]
        self._reports = Reports(self._limits, self.events)
        self._unreachable = plant.unreachable(plant.setpoint)
        self.reset()
        self._steer()

    # One tick

    def observe(
        self,
        x: Any,
        cost: Any = None,
        setpoint: Any = None,
        u_applied: Any = None,
        t: Any = None,
        d: Any = None,
        ahead: Any = None,
        *,
        named: bool = False,
    ) -> bool:
        """Check and take in a request. False means that it repeats the last one, whose reply is still `action`.

        Tick 0 starts a new run unless the client has `named` its run. Raises StepError, having changed nothing but
        what `refuse` changes; `refusal` then holds the arguments of that call, or None if there was none.
        """
        state = tick = None
        try:
            tick = None if t is None else checked_tick(t)
            state = checked_readings(x, self._states, "x", "bad_state")
            revealed = self.cost if cost is None else self._costs.read(cost)
            target = self.setpoint if setpoint is None else self._checked_setpoint(setpoint)
            reported = None if u_applied is None else checked_applied(u_applied, self._inputs)
            measured = self.d if d is None and not self.d else checked_disturbances(d, len(self.d))
            schedules = None if ahead is None else checked_ahead(ahead, self.config)
        except InputError as error:
            self.refusal = tick, state
            raise StepError(error.code, error.message, self.refuse(tick, state)) from None

        last = self.tick
        if tick is None:
            tick = 0 if last is None else last + 1 + self._refusals
        elif last is not None and tick != last + 1:
            same = state == self.x and revealed == self.cost and target == self.setpoint and measured == self.d
            if tick == last and same and reported in (None, self.reported):
                return False
            if tick == 0 and not named:
                self.reset()
                last = None
            elif not self._takes_any_tick and (why := staleness(tick, last)):
                self.refusal = None
                raise StepError("stale", why, self.safe_action(state))

        commanded = self._refused_action if self._refusals else self.action
        if reported is None:
            applied = reported = commanded
        else:
            applied = reported = self._reports.believed(reported, commanded, manual=self._supervisor.manual)
            if MISSING in reported:
                applied = assumed(reported, commanded)
        elapsed = 0 if last is None or self._takes_any_tick else tick - last
        if elapsed > 1 and (elapsed > LONGEST_HOLD or not self._held(reported)):
            elapsed = 0
        if self._dwell.used:
            self._dwell.note(applied, max(elapsed - 1 - self._refusals, 0))
        self.schedules, self.charge = schedules, 0.0
        if schedules or self.ahead:
            target = self._follow(0 if last is None else tick - last, applied, None if setpoint is None else target)
        sensors = self._sensors
        readings = sensors.take(state, elapsed)
        if target != self.setpoint or sensors.wraps:
            self._aim(target)
        self.tick, self.x, self.d, self.applied, self.cost = tick, state, measured, applied, revealed
        self.reported, self._refusals, self._takes_any_tick = reported, 0, False
        held = measured and sensors.hold(measured)
        blind = sensors.blind or applied is not reported
        seen = readings, applied, held, revealed, elapsed, self.ahead, self._dwell.waits, blind
        self._learner.observe(tuple.__new__(Observation, seen))  # Its own constructor takes three times as long.
        return True

    def act(self) -> Vector:
        learner, supervisor = self._learner, self._supervisor
        u = learner.propose(self._base)
        if learner.alarm or supervisor.guards or supervisor.shaping:
            u = self._supervised(u)
        self.action = self._limits.apply(u, self.applied)
        if self._dwell.used:
            self.action = self._dwell.play(self.action)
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
            self._refused_action = self._limits.apply(self._base_at(x), self._refused_action)
        self._refused_action = self._dwell.play(self._refused_action)
        return self._refused_action

    def safe_action(self, x: Vector | None = None) -> Vector:
        """The base policy within the limits (in manual, the held action). Changes nothing."""
        last = self._refused_action if self._refusals else self.action
        return self._dwell.apply(self._limits.apply(last if self._supervisor.manual else self._base_at(x), last))

    # Between ticks

    def reset(self) -> None:
        """Start a new run: keep what was learned, drop the ticks, the disturbances and the last action."""
        self.tick = self.x = self.ahead = None
        self.action = self.applied = self.reported = self._refused_action = self.config.plant.u_rest
        self.refusal = None
        self._refusals = 0
        self._takes_any_tick = False
        self._supervisor.restart()
        self._sensors.restart()
        self._steer()

    def resume(self) -> None:
        """Go on after the process has restarted: any tick may come next, and a running re-solve is lost."""
        self._takes_any_tick = True
        self.abandon_job()

    def abandon_job(self) -> None:
        if self.solving:
            self.solving, self._learner.due = False, True

    def reconsider(self) -> None:
        """After `restore`, if the configuration has been edited since."""
        self._warn_if_unreachable(self.setpoint)
        self._learner.reconsider()

    def keep_costs(self, other: "Engine") -> None:
        """After `restore` from the state of `other`: take its Python costs too, unless the configured cost is new."""
        self._learner.keep_costs(other._learner)
        self.cost = other.cost if self.config.first_cost in (None, other.config.first_cost) else self.config.first_cost

    def set_setpoint(self, setpoint: Any) -> None:
        self._aim(self._checked_setpoint(setpoint))
        self.ahead = overridden(self.ahead, self.setpoint)

    def set_ahead(self, ahead: Any) -> dict[str, Array]:
        """Schedules whose first row is for the next tick. Returns them as checked."""
        schedules = checked_ahead(ahead, self.config)
        self.ahead = announced(self.ahead, schedules, started=self.tick is not None)
        return schedules

    def set_mode(self, mode: Any) -> None:
        if not isinstance(mode, str) or mode not in ("auto", "manual"):
            raise InputError("bad_mode", f"mode is {quoted(mode)}; {suggestion(mode, ('auto', 'manual'))}")
        self._supervisor.set_manual(mode == "manual")
        self._steer()

    def set_frozen(self, frozen: bool) -> None:
        self.frozen = frozen
        self._steer()

    def prime(self, xs: Array, us: Array, ds: Array | None = None) -> None:
        """Take in a recording: row t holds x[t], d[t] and the action that followed, or NaN in a gap. Becomes due."""
        self.reset()
        self._learner.prime(self._sensors.recorded(xs), us, xs[:, :0] if ds is None else ds)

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
        if outcome.plan == {}:
            return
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

    def take_over(self, policies: int) -> None:
        """After the ticks of an earlier release, which had adopted so many policies that this one cannot run."""
        self.policy, self.solving = policies, False
        self.report = self._learner.take_over()

    # Looking in

    @property
    def mode(self) -> str:
        if self._supervisor.manual:
            return "manual"
        return "fallback" if self._supervisor.reason else "probing" if self._learner.probing else "auto"

    def model(self) -> Model | None:
        portrait = self._learner.portrait()
        return portrait.model if portrait else None

    def portrait(self) -> Tree | None:
        """As `Portrait.from_tree` reads it. None before the first fit."""
        portrait = self._learner.portrait()
        return portrait.tree() if portrait else None

    def status(self) -> Tree:
        return {
            "profile": self.config.learning.profile,
            "steps": self.steps,
            "t": self.tick,
            "mode": self.mode,
            "reason": self._supervisor.reason,
            "guard_trips": self._supervisor.trips,
            "frozen": self.frozen,
            "x": self.x and with_nones(self.x),
            "d": with_nones(self.d),
            "u": self.action[:],
            "u_applied": self.x and with_nones(self.reported),
            "setpoint": self.setpoint[:],
            "ahead": {name: len(rows) for name, rows in self.ahead.stored().items()} if self.ahead else {},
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
        parts: Tree = {"supervisor": self._supervisor.state(), "learner": self._learner.state()}
        parts |= {"sensors": self._sensors.state(), "ahead": self.ahead.stored() if self.ahead else {}}
        parts |= {"dwell": [self._dwell.levels[:], self._dwell.waits[:]], "reported": with_nones(self.reported)}
        return own | parts | {"cost": stored(self.cost), "d": self.d}

    def restore(self, state: Tree) -> None:
        for name in _STORED:
            setattr(self, name, state[name.lstrip("_")])
        self.cost = restored(state["cost"])
        self.reported = checked_applied(state.get("reported"), self._inputs) or self.applied  # Since format 3.
        if "sensors" in state:  # Format 1 has none of these.
            self.ahead = Ahead().updated(state["ahead"])
            self._dwell.restore(*state["dwell"])
            self._sensors.restore(state["sensors"])
            self.d = checked_disturbances(with_nones(state["d"]), len(self.d))
        self._supervisor.restore(state["supervisor"])
        self._steer()
        self._learner.restore(state["learner"])

    def _checked_setpoint(self, setpoint: Any) -> Vector:
        return checked_vector(setpoint, self._states, "setpoint", "bad_setpoint")

    def _aim(self, setpoint: Vector) -> None:
        if self._supervisor.guards and setpoint != self.setpoint:
            self._warn_if_unreachable(setpoint)
        self.setpoint = setpoint
        self._learner.aim(self._sensors.nearest(setpoint))

    def _warn_if_unreachable(self, setpoint: Vector) -> None:
        before, self._unreachable = self._unreachable, self.config.plant.unreachable(setpoint)
        self.events += [("warning", {"reason": why}) for i, why in self._unreachable.items() if i not in before]

    def _follow(self, ticks: int, applied: Vector, setpoint: Vector | None) -> Vector:
        """Move the schedules on to this tick, and take in the new ones. Returns the setpoint that now holds."""
        if self.ahead and self.ahead.price is not None:
            self.charge = float(self.ahead.price[0] @ applied)
        moved = self.ahead and self.ahead.after(max(ticks, 0))
        self.ahead = (moved or Ahead()).updated(self.schedules) if self.schedules else moved
        if setpoint is not None:
            self.ahead = overridden(self.ahead, setpoint)
            return setpoint
        return self.setpoint if not self.ahead or self.ahead.setpoint is None else self.ahead.setpoint[0].tolist()

    def _held(self, reported: Vector) -> bool:
        """Whether the action is known to have stayed as it was through a gap."""
        return reported == self.action and self._refusals <= HELD_REFUSALS

    def _base(self) -> Vector:
        return self._limits.base(self._sensors.trusted, self.setpoint)

    def _base_at(self, x: Vector | None) -> Vector:
        return self._limits.base(x and self._sensors.screen(x), self.setpoint)

    def _steer(self) -> None:
        self._learner.steer(driving=self._supervisor.driving, frozen=self.frozen)

    def _supervised(self, proposal: Vector) -> Vector:
        supervisor, learner, limits = self._supervisor, self._learner, self._limits
        before = supervisor.reason
        supervisor.watch(self._sensors.valid, learner.alarm, self.steps)
        learner.alarm = None
        if supervisor.reason != before:
            self.events.append(("guard_tripped", {"reason": supervisor.reason}) if not before else ("resumed", {}))
            self._steer()
        if not supervisor.shaping:
            return proposal
        return supervisor.shape(limits.level(proposal), limits.level(self._base()), self.applied)
