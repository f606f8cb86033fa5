"""The client for ordinary code."""

import math
import time
from collections.abc import Mapping
from typing import Any, Self

import zmq
from numpy.typing import ArrayLike

from dapctl.arrays import Array
from dapctl_transport.client.conversation import Conversation, Exchange, T
from dapctl_transport.client.link import Link
from dapctl_transport.keys import KeyFile

_LONGEST_MS = 2**31 - 1


class Client(Conversation):
    """A daemon, used like a `dapctl.Controller`. One client is one run; use it from one thread at a time.

    Every method but `step` raises NoReply when the deadline passes, and InputError when it is refused.
    """

    def step(
        self,
        x: Any,
        cost: Any = None,
        setpoint: ArrayLike | None = None,
        u_applied: ArrayLike | None = None,
        t: int | None = None,
        d: Any = None,
        ahead: Mapping[str, Any] | None = None,
    ) -> Array:
        """The action for state x; or, when the deadline passes, a safe one, with the reason in `fault`.

        A refusal raises StepError, which carries a safe action as `u`. NoReply is raised only while no safe action is
        known: with no `config`, before the daemon's first answer.
        """
        return self._drive(self._step(x, cost, setpoint, u_applied, t, d, ahead))

    def status(self, model: bool = False) -> dict[str, Any]:
        return self._drive(self._command("status", model=bool(model)))

    def model(self) -> dict[str, Any] | None:
        """What the daemon has learned of the plant, as plain data; None before the first fit."""
        return self._drive(self._model())

    def reset(self) -> None:
        """Start a new run of the same plant. What was learned stays."""
        self._drive(self._command("reset"))

    def set_mode(self, mode: str) -> None:
        self._drive(self._command("mode", mode=mode))

    def set_setpoint(self, setpoint: ArrayLike) -> None:
        self._drive(self._command("setpoint", setpoint=setpoint))

    def set_ahead(self, ahead: Mapping[str, Any]) -> None:
        """Schedules as in `step`, whose first row is for the next tick. One without rows ends its namesake."""
        self._drive(self._command("ahead", ahead=ahead))

    def freeze(self, frozen: bool = True) -> None:
        self._drive(self._command("freeze", frozen=bool(frozen)))

    def reload(self) -> dict[str, Any]:
        """Have the daemon take over its edited configuration file. Returns the status, with the `changes`."""
        return self._drive(self._command("reload"))

    def close(self) -> None:
        """End the run, so that another client can start at once."""
        try:
            self._drive(self._end_run())
        finally:
            self._link.socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _connect(self, key: KeyFile | None, server_key: KeyFile | None) -> None:
        self._link: Link[zmq.Socket[Any]] = Link(zmq.Socket, self.endpoint, key, server_key)

    def _drive(self, exchange: Exchange[T]) -> T:
        try:
            request = next(exchange)
            while True:
                request = exchange.send(self._round_trip(*request))
        except StopIteration as done:
            result: T = done.value
            return result

    def _round_trip(self, body: bytes, seconds: float) -> bytes | None:
        socket, deadline = self._link.open_socket(), time.monotonic() + seconds
        try:
            socket.set(zmq.SNDTIMEO, _milliseconds(seconds))
            socket.send(body)
            socket.set(zmq.RCVTIMEO, _milliseconds(deadline - time.monotonic()))
            reply: bytes = socket.recv()
        except zmq.Again:
            self._link.timed_out()
            return None
        self._link.answered()
        return reply


def _milliseconds(seconds: float) -> int:
    return min(max(math.ceil(1e3 * seconds), 0), _LONGEST_MS)
