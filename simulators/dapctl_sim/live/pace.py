"""Ticks at a fixed rate."""

import time
from collections.abc import Callable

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
