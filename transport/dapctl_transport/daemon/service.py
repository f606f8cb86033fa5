"""The protocol's operations on an engine. It knows no socket: requests come in decoded, and replies leave as bytes."""

import math
import time
from functools import partial

import msgpack

from dapctl import codec
from dapctl.arrays import Tree, Vector
from dapctl.config.plant import PlantConfig
from dapctl.costs import Cost
from dapctl.errors import ConfigError, InputError, StepError, quoted
from dapctl.loop.engine import Engine
from dapctl.loop.ticks import checked_tick
from dapctl.vectors import checked_readings
from dapctl_transport import protocol
from dapctl_transport.daemon.backlog import check_step
from dapctl_transport.daemon.edits import ConfigFile, Draft
from dapctl_transport.daemon.health import Health
from dapctl_transport.daemon.large_costs import LargeCosts, is_large
from dapctl_transport.daemon.log import Log
from dapctl_transport.daemon.recorder import Recorder
from dapctl_transport.daemon.resolves import Resolves
from dapctl_transport.daemon.status import constant_fields, engine_fields, model_field
from dapctl_transport.storage.folder import Recovered

RUN_TIMEOUT = 3.0
"""In seconds, and in periods: the longer of the two is the default silence that ends a run."""

_NEVER = -math.inf
_HURRIED_STEPS, _HURRIED_SECONDS = 25, 10.0
"""Judging a loop takes milliseconds. With so many steps between two chores it would delay one, so it is done rarely."""
_LASTING = frozenset({"mode", "setpoint", "ahead", "freeze"})
"""The commands whose effect must outlast a restart."""


class Service:
    """For each request: `handle`, send the reply, then `settle`. A reply that can be foreseen is sent first."""

    def __init__(
        self,
        file: ConfigFile,
        found: Recovered,
        decoder: protocol.Decoder,
        resolves: Resolves,
        recorder: Recorder,
        log: Log,
    ) -> None:
        self._file, self._decoder, self.resolves, self.recorder, self._log = file, decoder, resolves, recorder, log
        self.run, self._loss, self._doubt = found.run, found.loss, found.doubt
        self._adopt(engine := found.engine)
        self.lockstep = engine.config.service.lockstep
        self.waiting = False
        """A lockstep tick stands between `observe` and `act`."""
        self._heard = _NEVER
        """When the run last sent a step; _NEVER while any client may take over."""
        self._left = False
        """The run has been closed, and no step has come since."""
        self._started = self._stepped = self._judged = time.monotonic()
        self._tended_steps = engine.steps
        self._usual_cost: Cost | None = None
        """What the engine made of the decoder's usual cost."""
        self._repeated_cost: object = None
        self._large = LargeCosts(engine.config.plant.states, engine.config.plant.inputs)
        self._pack = msgpack.Packer().pack
        self._reply: bytes | None = None
        self.acted = False
        """A step has been served, and is yet to be settled."""
        self._overruns = self._refusals = self._superseded = 0
        self._faults: dict[str, str] = {}
        """The troubles that the run named `_faults_of` has on the plant's side."""
        self._faults_of: str | None = None
        self._announced = engine.ahead.stored() if engine.ahead and engine.tick is None else {}
        """Schedules given since the last step. They are for the next one, even if that starts a new run."""
        self._revised = found.run is not None
        """A client may know another [plant] table than this, from before a reload or a restart."""

    def foresee(self, request: protocol.Request) -> bytes | None:
        """The reply that `handle` will give, if the request is an ordinary step in real time. Changes nothing."""
        if type(request) is not dict or request["op"] != "step" or self.lockstep:
            return None
        engine, get = self.engine, request.get
        usual = (cost := get("cost")) is None or (cost is self._decoder.usual and engine.cost is self._usual_cost)
        if not usual or get("run") != self.run or get("ahead") is not None:
            return None
        u = engine.foresee(get("x"), get("setpoint"), get("u_applied"), t := get("t"), get("d"))
        return None if u is None else self._packed(t, u, "auto")

    def handle(self, request: protocol.Request) -> bytes | None:
        """The reply; or None if a lockstep tick now waits for the worker, whose answer goes to `finish`."""
        if not isinstance(request, dict):
            return self.refuse(request, request.request)
        try:
            return self._step(request) if request["op"] == "step" else self._command(request)
        except InputError as error:
            return self.refuse(error, request)

    def finish(self, answer: bytes) -> bytes:
        self.waiting = False
        self.recorder.schedules()
        self.recorder.event("job", inside=True)
        self.resolves.conclude(answer)
        return self._act()

    def settle(self, latency: float) -> None:
        """All that can wait until the reply has left."""
        if not self.acted:
            return
        self.acted = self._left = False
        engine = self.engine
        engine.learn()
        if self._repeated_cost is not None and engine.cost is not self._usual_cost:
            self._decoder.expect(self._repeated_cost)
            self._usual_cost = engine.cost
        if engine.events:
            self.recorder.engine_events()
        self.recorder.step(latency)
        self._heard = self._stepped = time.monotonic()
        if latency > self._budget:
            self._overruns += 1
            self._log.write("warning", "overrun", t=engine.tick, ms=round(1e3 * latency, 3), total=self._overruns)
        if engine.due:
            self.resolves.tend()
        if self._large.busy:
            self._take_large_cost()

    def tend(self) -> None:
        """The regular chores."""
        self.recorder.tend(between_ticks=not self.waiting)
        now, steps = time.monotonic(), self.engine.steps
        hurried, self._tended_steps = steps - self._tended_steps > _HURRIED_STEPS and not self.lockstep, steps
        if not self.waiting and not (hurried and now < self._judged + _HURRIED_SECONDS):
            self._judged = now
            self._health.tend()
        self.resolves.tend()

    def refuse(self, error: InputError, request: protocol.Request | None = None) -> bytes:
        """An error reply. It carries a safe action unless the request is known not to be a step of this loop."""
        engine, fields = self.engine, request if isinstance(request, dict) else {}
        reply: Tree = {"error": {"code": error.code, "message": error.message}}
        refusal = None
        if fields.get("op", "step") == "step" and error.code != protocol.WRONG_LOOP:
            tick, x = _readable(fields, engine.config.plant.states)
            own = bool(fields) and fields.get("run") == self.run
            if isinstance(error, StepError):
                u, refusal = error.u.tolist(), engine.refusal
            elif own and error.code.startswith("bad_") and not self.waiting:
                u, refusal = engine.refuse(tick, x), (tick, x)
            else:
                u = engine.safe_action(x)
            if own and self._heard != _NEVER:
                self._heard = time.monotonic()
            reply |= {"u": u} if tick is None else {"t": tick, "u": u}
        self._refusals += 1
        if error.code == "bad_config":  # It has an event of its own.
            return codec.pack(reply)
        # Replay needs each refusal that changed the engine. The others are kept as sparingly as in the log.
        if self._log.write("warning", "refused", code=error.code, reason=error.message) or refusal:
            self.recorder.event("refused", code=error.code, reason=error.message, refusal=refusal)
        return codec.pack(reply)

    def skip(self, request: Tree) -> bytes:
        """The reply to a superseded step. Its action is the last one, so that playing it changes nothing."""
        self._superseded += 1
        tick = int(request["t"])
        if self._log.write("warning", "superseded", t=tick, total=self._superseded):
            self.recorder.event("superseded", t=tick)
        error = {"code": "superseded", "message": f"a later tick was already waiting behind tick {tick}"}
        return codec.pack({"error": error, "t": tick, "u": self.engine.action})

    def recover(self) -> None:
        """After a fault of our own the engine may not be what the journal would make of it, so that starts anew."""
        self.waiting = self.acted = False
        if self.lockstep and self.engine.solving:
            self.engine.resume()
        self.recorder.break_segment()

    def status(self, model: bool = False) -> Tree:
        self.recorder.flush()
        now = time.monotonic()
        status = engine_fields(self.engine, self._large.error, self._doubt) | self.recorder.monitor.summary()
        status |= {
            "uptime": now - self._started,
            "idle": now - self._stepped,
            "run": self.run if now - self._heard < self._run_timeout else None,
            "overruns": self._overruns,
            "refusals": self._refusals,
            "superseded": self._superseded,
            **self.resolves.status(),
            **self.recorder.status(),
            **self._health.fields(0.0 if self.waiting else now - self._stepped, left=self._left),
            "state_lost": self._loss,
            "bridge_faults": self._faults or None,
            **self._constants,
            **self._file.status(),
        }
        return status | model_field(self.engine) if model else status

    def reload(self, draft: Draft, who: Tree, *, quietly: bool) -> Tree:
        """Between ticks. Raises InputError. If `quietly`, an unchanged file stays out of the log."""
        try:
            edit, successor = self._file.reload(draft, self.engine)
        except ConfigError:
            self.recorder.note("error", "reload_refused", reason=self._file.error, **who)
            raise InputError("bad_config", f"{self._file.error}\nThe daemon goes on as it was.") from None
        if successor:
            self.resolves.switch_to(successor)
            self._adopt(successor)
            self._revised = True
            self.recorder.switch_to(successor)
            self.recorder.note("info", "reload", reason="; ".join(edit.summary()), **who)
            self.recorder.engine_events()
            self.recorder.commit()
            if "plant.setpoint" in edit.changes:
                self._announced.pop("setpoint", None)
            if "cost" in edit.changes and edit.config.cost:
                self._large.drop()  # One that is still being checked was sent before the edit.
            self.resolves.tend()
        elif not quietly:
            self._log.write("info", "reload", reason="there is nothing to take over")
        if edit.needs_restart or edit.bridge:
            self._log.write("warning", "needs_restart", keys=edit.needs_restart + edit.bridge)
        restarts = {"needs_restart": edit.needs_restart, "bridge_needs_restart": edit.bridge}
        return {"changes": edit.summary(), **restarts}

    def _step(self, request: Tree) -> bytes | None:
        engine, get = self.engine, request.get
        run, t = get("run"), get("t")
        if t is None:
            raise InputError("bad_tick", "t is missing; expected the tick's number, a whole number from 0")
        if run != self.run:
            self._take_over(request)
        ongoing, cost, held = engine.tick is not None, get("cost"), engine.cost
        if cost is self._decoder.usual and held is self._usual_cost:
            cost = None
        large = None
        if cost is not None and not self.lockstep and is_large(cost):
            large, cost = cost, None
        if not engine.observe(
            get("x"), cost, get("setpoint"), get("u_applied"), t, get("d"), get("ahead"), named=run is not None
        ):
            self._heard = time.monotonic()
            return self._reply or self._served()
        if large:
            self._large.submit(large)
        elif get("cost") is not None:
            self._large.drop()
        self._repeated_cost = cost if engine.cost is held else None
        if t == 0 and ongoing and run is None:
            self.recorder.note("info", "reset")
        if self._announced:
            self._announced = {}
        if self.lockstep and engine.due:
            self.resolves.submit()
            self.waiting = True
            return None
        self.recorder.schedules()
        return self._act()

    def _take_large_cost(self) -> None:
        try:
            checked = self._large.poll()
        except InputError as error:
            self.recorder.note("warning", "bad_cost", reason=f"{error.message}; the cost before it stays in force")
            return
        if checked and checked.cost is not self.engine.cost:
            self.recorder.flush()
            self.recorder.monitor.prepare(checked.cost, checked.batch)
            self.engine.cost = self._usual_cost = checked.cost
            self._decoder.expect(checked.sent)

    def _act(self) -> bytes:
        self.engine.act()
        self.acted = True
        return self._served()

    def _served(self) -> bytes:
        self._reply = self._packed(self.engine.tick, self.engine.action, self.engine.mode)
        return self._reply

    def _packed(self, t: int | None, u: Vector, mode: str) -> bytes:
        engine = self.engine
        reply = {"t": t, "u": u, "mode": mode, "policy": engine.policy}
        if self._revised and self.run is not None:
            reply["revision"], reply["setpoint"] = self._constants["revision"], engine.setpoint
        elif self.run is not None and engine.setpoint != engine.config.plant.setpoint:
            reply["setpoint"] = engine.setpoint  # A client's own fallback needs it, and an operator may have set it.
        packed: bytes = self._pack(reply)
        return packed

    def _take_over(self, request: Tree) -> None:
        if time.monotonic() - self._heard < self._run_timeout:
            owner = "a client with no run name" if self.run is None else f"run {quoted(self.run)}"
            wait = f"wait until it is closed or has been silent for {self._run_timeout:g} s"
            raise InputError("busy", f"this daemon serves {owner}; {wait}, or reset, or start a daemon for this plant")
        check_step(request, self.engine)  # A stray request must not end a run that is only paused.
        self.engine.reset()
        self.run, self._heard = request.get("run"), _NEVER
        self._revised |= request["t"] != 0  # The run may have begun with an earlier daemon.
        if self.run != self._faults_of:
            self._faults = {}
        self.recorder.note("info", "run", run=self.run)
        if self._announced:
            self.recorder.event("ahead", ahead=self.engine.set_ahead(self._announced))

    def _command(self, request: Tree) -> bytes:
        engine, note = self.engine, partial(self.recorder.note, **protocol.who(request))
        match request["op"]:
            case "model":
                return codec.pack(self.status() | {"portrait": engine.portrait()})
            case "reset":
                engine.reset()
                self._heard, self._announced = _NEVER, {}
                note("info", "reset")
            case "close" if request.get("run") == self.run:
                self._heard, self._left = _NEVER, True
            case "mode":
                engine.set_mode(request.get("mode"))
                self._loss = self._doubt = None
                note("info", "mode", mode=request["mode"])
            case "setpoint":
                engine.set_setpoint(request.get("setpoint"))
                self._announced.pop("setpoint", None)
                note("info", "setpoint", setpoint=engine.setpoint, **_named(engine.config.plant, engine.setpoint))
            case "ahead":
                schedules = engine.set_ahead(request.get("ahead"))
                self._announced |= schedules
                self.recorder.event("ahead", ahead=schedules)
                note("info", "schedule", **{name: f"{len(rows)} rows" for name, rows in schedules.items()})
            case "freeze":
                engine.set_frozen(protocol.flag(request, "frozen", default=True))
                note("info", "freeze", frozen=engine.frozen)
            case "faults":
                faults, run = protocol.texts(request, "faults"), request.get("run")
                if run == self.run or time.monotonic() - self._heard >= self._run_timeout:  # Not a second bridge's.
                    for name in sorted(faults.keys() - self._faults.keys()):
                        note("warning", "bridge_fault", code=name, reason=faults[name])
                    self._faults, self._faults_of = faults, run
        if request["op"] in _LASTING:
            self.recorder.commit()
            self.resolves.tend()
        return codec.pack(self.status(protocol.flag(request, "model", default=False)))

    def _adopt(self, engine: Engine) -> None:
        self.engine, self._health = engine, Health(engine, self.recorder.monitor)
        service, plant = engine.config.service, engine.config.plant
        self._budget = service.budget_ms / 1e3
        self._run_timeout = service.run_timeout or RUN_TIMEOUT * max(1.0, plant.period or 0.0)
        self._constants = constant_fields(engine.config) | {"loop_id": self._file.loop_id}


def _named(plant: PlantConfig, setpoint: Vector) -> dict[str, str]:
    """For the log: a setpoint in words, if the states have names."""
    pairs = zip(plant.x_signals, setpoint, strict=True)
    return {"reason": ", ".join(f"{s.name} {s.amount(value)}" for s, value in pairs)} if any(plant.x_names) else {}


def _readable(request: Tree, states: int) -> tuple[int | None, Vector | None]:
    """The tick and the state of a refused step, as far as they are sound."""
    tick = x = None
    try:
        tick = checked_tick(request.get("t"))
        x = checked_readings(request.get("x"), states, "", "")
    except InputError:
        pass
    return tick, x
