"""When the next tick may come: at a fixed rate, or flat out but not ahead of the learning."""

import time
from collections.abc import Callable

from dapctl_transport import Client

_POLL_SECONDS = 0.005
_LOOK_GROWTH = 1.02
_SPIN_SECONDS = 1e-4
"""A sleep overshoots by about this much, so the last stretch is spent awake."""


class Pacer:
    """Slots on the monotonic clock. Those that have passed are skipped and counted, never made up in a burst."""

    def __init__(
        self, rate: float, clock: Callable[[], float] = time.monotonic, sleep: Callable[[float], None] = time.sleep
    ) -> None:
        self.period, self.skipped = 1 / rate, 0
        self._clock, self._sleep = clock, sleep
        self._due: float | None = None

    def wait(self) -> None:
        now = self._clock()
        due = now if self._due is None else self._due
        if due - now > _SPIN_SECONDS:
            self._sleep(due - now - _SPIN_SECONDS)
        while (now := self._clock()) < due:
            pass
        passed = int((now - due) / self.period)
        self.skipped += passed
        self._due = due + (passed + 1) * self.period


class ResolveWaits:
    """Flat out, a plant would live through thousands of ticks while a real-time daemon does one re-solve.

    That matters less the more has been learned, so it looks ever more rarely.
    """

    def __init__(self, patience: float) -> None:
        self._patience, self._next_look = patience, 1.0

    def before(self, t: int, client: Client) -> None:
        if t >= self._next_look:
            self._next_look = _LOOK_GROWTH * t
            await_resolve(client, self._patience)


def await_resolve(client: Client, patience: float) -> None:
    give_up = time.monotonic() + patience
    while client.status()["solving"] and time.monotonic() < give_up:
        time.sleep(_POLL_SECONDS)
