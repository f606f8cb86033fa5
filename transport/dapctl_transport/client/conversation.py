"""What a client says and makes of the replies. It has no socket: each call is a generator that yields its requests."""

import contextlib
import logging
import math
import os
import secrets
import time
from collections.abc import Generator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import msgpack
import numpy as np
from numpy.typing import ArrayLike

from dapctl import codec
from dapctl.arrays import Array, Tree
from dapctl.config import Config, load_config
from dapctl.config.plant import PlantConfig
from dapctl.config.service import DEFAULT_ENDPOINT
from dapctl.errors import ConfigError, InputError, StepError, quoted
from dapctl.loop.ticks import checked_tick
from dapctl.vectors import is_number
from dapctl_transport.client.claim import Claim
from dapctl_transport.client.fallback import Fallback
from dapctl_transport.client.plant import PlantNews, plant_of
from dapctl_transport.client.schedules import Schedules
from dapctl_transport.keys import KeyFile
from dapctl_transport.protocol import FORBIDDEN, MAX_TEXT, STEERING, UNAVAILABLE, WRONG_LOOP

T = TypeVar("T")
Exchange = Generator[tuple[bytes, float], bytes | None, T]
"""Yields a request with the seconds to wait for it, and is sent the reply, or None if none came."""

_DEADLINE = 1.0
_LOCKSTEP_DEADLINE = 600.0
_CLOSE_DEADLINE = 0.5
_NO_FAULT_OF_ITS_OWN = "busy", "overloaded", "stopping", "superseded", WRONG_LOOP, UNAVAILABLE, FORBIDDEN

_log = logging.getLogger("dapctl")


class NoReply(TimeoutError):
    """The daemon did not answer in time. The message names the endpoint."""


class Conversation:
    def __init__(
        self,
        endpoint: str = DEFAULT_ENDPOINT,
        config: Config | Mapping[str, Any] | str | os.PathLike[str] | None = None,
        *,
        deadline: float | None = None,
        hold: int = 2,
        key: KeyFile | None = None,
        server_key: KeyFile | None = None,
        loop: str | None = None,
        by: str | None = None,
    ) -> None:
        """Connect in the background; the daemon need not be up yet. Raises ConfigError.

        `config` gives the limits and the base policy for steps that get no reply; without it they are asked of the
        daemon. It also says which loop is meant: at a daemon that is known to serve another, every call is refused
        with the code "wrong_loop". `deadline` is the seconds to wait for a reply, and `hold` the unanswered steps on
        which the last action is kept. `key` and `server_key` are CURVE key files. `loop` names the loop where there is
        no `config` that does. `by` says who is steering, for the daemon's journal.
        """
        if deadline is not None and not (is_number(deadline) and 0 < deadline < math.inf):
            raise ConfigError(f"deadline is {quoted(deadline)}; expected seconds above 0")
        if not is_number(hold) or not hold >= 0:
            raise ConfigError(f"hold is {quoted(hold)}; expected a number of ticks, 0 or more")
        for field, text in ("loop", loop), ("by", by):
            if text is not None and not (isinstance(text, str) and 0 < len(text.encode(errors="replace")) <= MAX_TEXT):
                raise ConfigError(f"{field} is {quoted(text)}; expected text of 1 to {MAX_TEXT} bytes")
        self.endpoint, self.deadline, self._by = endpoint, deadline, by
        self.fault: InputError | None = None
        """Why the last step was not served: code "timeout", or the daemon's refusal. None if it was served."""
        self.mode: str | None = None
        self.policy: int | None = None
        self._hold = hold
        self._fallback: Fallback | None = None
        self._step_deadline = _DEADLINE
        self._run, self._run_open = secrets.token_hex(6), False
        self._pack = msgpack.Packer(default=_plain).pack
        self._tick: int | None = None
        self._applied: Any = None
        self._cost: Any = None
        self._schedules, self._news = Schedules(), PlantNews()
        self._aiming = self._resend = False
        self._claim = Claim(loop) if loop else None
        self._address: Tree | None = None
        """What each request carries, once a daemon has been found to be the right one, so that no other serves it."""
        if config is not None:
            checked = load_config(config)
            if loop and checked.name not in (None, loop):
                raise ConfigError(f"loop is {quoted(loop)}, but the configuration is that of {quoted(checked.name)}")
            self._claim = Claim(loop or checked.name, checked.file, checked)
            self._meet(checked.plant, checked.service.lockstep)
            self.mode = "manual" if checked.learning.mode == "manual" else None
        self._connect(key, server_key)

    def safe_action(self, x: ArrayLike | None = None) -> Array:
        """Play the base policy for one tick, within the level and rate limits. The daemon is not asked."""
        if self._fallback is None:
            raise NoReply(f"no safe action is known: {self.endpoint} has not answered, and the client has no config")
        return np.array(self._fallback.base(x))

    def _connect(self, key: KeyFile | None, server_key: KeyFile | None) -> None:
        raise NotImplementedError

    def _step(self, x: Any, cost: Any, setpoint: Any, u_applied: Any, t: Any, d: Any, ahead: Any) -> Exchange[Array]:
        if self._fallback is None:
            yield from self._command("status")
        self._claim = self._claim or Claim(None)  # From now on it stays with the plant that it has met.
        fallback = self._fallback
        assert fallback is not None
        t = self._advance(t)
        schedules = self._schedules_to_send(ahead, setpoint)
        # What was played is always reported: the daemon may have restarted, or its last reply may have come too late.
        request = {"op": "step", "run": self._run, "t": t, "x": x}
        request["u_applied"] = self._applied if u_applied is None else u_applied
        if cost is not None or self._resend:
            request["cost"] = self._cost if cost is None else cost
        if setpoint is not None or (self._resend and self._aiming and self._scheduled_setpoint is None):
            request["setpoint"] = fallback.setpoint if setpoint is None else setpoint
        if d is not None:
            request["d"] = d
        if schedules is not None:
            request["ahead"] = schedules
        self._run_open = True
        seconds, asked = self.deadline or self._step_deadline, time.monotonic()
        try:
            reply = yield from self._ask(request, seconds)
        except NoReply as silence:
            if not self._silent:
                _log.warning("%s; holding the action, then playing the base policy", silence)
            self.fault = InputError("timeout", str(silence))
            self._remember(cost, setpoint, resend=True)
            return np.array(fallback.missed(x, u_applied, self.mode == "manual"))
        except InputError as refusal:
            self.fault = refusal
            if refusal.code in _NO_FAULT_OF_ITS_OWN:
                self._remember(cost, setpoint, resend=True)
            else:
                self._schedules.refused(for_schedules=refusal.code in ("bad_ahead", "too_large"))
            if refusal.code == "bad_cost" and cost is None:
                self._cost = None
            u = fallback.missed(x, u_applied, self.mode == "manual")
            raise StepError(refusal.code, refusal.message, u) from None
        if self._silent:
            _log.warning("%s answers again", self.endpoint)
        self.fault, self.mode, self.policy = None, reply["mode"], reply["policy"]
        self._remember(cost, setpoint, resend=False)
        if "revision" in reply and reply["revision"] != self._news.revision:
            with contextlib.suppress(NoReply, InputError):  # The next reply will say so again.
                self._follow((yield from self._ask({"op": "status"}, asked + seconds - time.monotonic())))
        fallback.setpoint = reply.get(
            "setpoint", fallback.setpoint if "setpoint" in request else fallback.plant.setpoint
        )
        self._end_overridden(fallback.setpoint)  # An operator may have set another.
        return np.array(fallback.served(x, reply["u"]))

    def _command(self, op: str, **fields: Any) -> Exchange[Tree]:
        """Every operation but a step is answered with the status."""
        who = {"by": self._by} if self._by and op in STEERING else {}
        status = yield from self._ask({"op": op, **fields, **who}, self.deadline or _DEADLINE)
        if self._fallback is None:
            self._meet(plant_of(status), status["lockstep"])
        assert self._fallback is not None
        self._follow(status)
        if not self._resend or op == "setpoint":
            self._fallback.aim(status["setpoint"])
        self.mode = status["mode"]
        if op == "reset":
            self._tick, self._schedules = None, Schedules()
            self._fallback.restart()
        elif op == "ahead":
            self._schedules.forget([name for name, rows in fields["ahead"].items() if rows is not None])
        elif op == "setpoint":
            self._end_overridden(status["setpoint"])
        return status

    def _follow(self, status: Tree) -> None:
        """Take over what has been edited in the daemon's limits and base policy."""
        assert self._fallback is not None
        if plant := self._news.revised(self._fallback.plant, status):
            self._fallback.reconfigure(plant)

    def _model(self) -> Exchange[Tree | None]:
        portrait: Tree | None = (yield from self._command("model"))["portrait"]
        return portrait

    def _end_run(self) -> Exchange[None]:
        if self._run_open:
            self._run_open = False
            with contextlib.suppress(NoReply, InputError):
                yield from self._ask({"op": "close", "run": self._run}, _CLOSE_DEADLINE)

    def _ask(self, request: Tree, seconds: float) -> Exchange[Tree]:
        """A client that means a certain loop says nothing to a daemon before it has seen which one that serves."""
        if self._claim is None:
            return (yield from self._exchange(request, seconds))
        end = time.monotonic() + seconds
        if self._address is not None:
            try:
                return (yield from self._exchange(request | self._address, seconds))
            except InputError as refusal:
                if refusal.code != WRONG_LOOP:
                    raise
                self._address = None
        self._address = address = yield from self._greet(self._claim, seconds, end)
        return (yield from self._exchange(request | address, seconds, end))

    def _greet(self, claim: Claim, seconds: float, end: float) -> Exchange[Tree]:
        try:
            status = yield from self._exchange({"op": "status", "loop": claim.name}, seconds, end)
        except InputError as refusal:  # The name may have been written into the daemon's file since it was read.
            if refusal.code in (UNAVAILABLE, FORBIDDEN):
                raise
            try:
                status = yield from self._exchange({"op": "status"}, seconds, end)
            except InputError:
                raise refusal from None
        own = self._fallback or claim.config
        if why := claim.objection(status, own.plant if own else None):
            raise InputError(WRONG_LOOP, f"the daemon at {self.endpoint} {why}")
        if claim.config is None and not claim.steers_only:
            self._claim = Claim(status.get("name"), Path(file) if (file := status.get("config_file")) else None)
        return {"loop": status["loop_id"]} if "loop_id" in status else {}  # An earlier release knows no such field.

    def _exchange(self, request: Tree, seconds: float, end: float | None = None) -> Exchange[Tree]:
        """`end` is when the `seconds` are over, if some of them have been used."""
        try:
            body = self._pack(request)
        except (TypeError, ValueError) as error:
            raise InputError("bad_request", f"the request cannot be written as msgpack: {error}") from None
        answer = yield body, seconds if end is None else end - time.monotonic()
        if answer is None:
            raise NoReply(f"no reply from {self.endpoint} within {seconds:g} s")
        try:
            reply: Tree = codec.unpack(answer)
            refusal = InputError(reply["error"]["code"], reply["error"]["message"]) if "error" in reply else None
            understood = refusal or "mode" in reply or "loops" in reply
        except (ValueError, TypeError, KeyError):
            understood = False
        if not understood:
            raise NoReply(f"what answers at {self.endpoint} is not a dapctl daemon")
        if refusal:
            raise refusal
        return reply

    @property
    def _silent(self) -> bool:
        return self.fault is not None and self.fault.code == "timeout"

    def _advance(self, t: Any) -> Any:
        """This call's tick. The same tick again is a retry, and reports the same previous action."""
        assert self._fallback is not None
        try:
            tick = checked_tick(t) if t is not None else 0 if self._tick is None else self._tick + 1
        except InputError:
            return t  # The daemon will say what is wrong with it.
        self._fallback.begin(retry=tick == self._tick)
        if tick != self._tick:
            self._tick, self._applied = tick, self._fallback.played
        return tick

    @property
    def _scheduled_setpoint(self) -> Any:
        return self._schedules.setpoint(self._tick or 0)

    def _schedules_to_send(self, ahead: Any, setpoint: Any) -> Any:
        """A plain setpoint beside a schedule ends it here as it does in the daemon, whether or not it arrives."""
        schedules = self._schedules.to_send(ahead, self._tick or 0, again=self._resend)
        if setpoint is not None:
            self._end_overridden(setpoint)
        return schedules

    def _end_overridden(self, setpoint: Any) -> None:
        assert self._fallback is not None
        if (row := self._scheduled_setpoint) is not None and not self._fallback.same_setpoint(row, setpoint):
            self._schedules.forget(["setpoint"])

    def _remember(self, cost: Any, setpoint: Any, *, resend: bool) -> None:
        """A request may be lost, or the daemon may come back without it, so cost and setpoint may go out again."""
        assert self._fallback is not None
        self._resend = resend
        if cost is not None:
            self._cost = cost
        if setpoint is not None and self._fallback.aim(setpoint):
            self._aiming = True
        elif resend:
            self._fallback.aim(self._scheduled_setpoint)

    def _meet(self, plant: PlantConfig, lockstep: bool) -> None:
        self._fallback = Fallback(plant, self._hold)
        self._step_deadline = _LOCKSTEP_DEADLINE if lockstep else min(_DEADLINE, (plant.period or math.inf) / 2)


def _plain(value: Any) -> Any:
    """What msgpack cannot write goes as its type's name, for the daemon to refuse with the name of the field."""
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    return float(value) if is_number(value) and abs(value) < 1e308 else f"<{type(value).__name__}>"
