"""Requests to stop, from signals."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

POLL_SECONDS = 0.05


class Interrupted(BaseException):
    """A stop was requested inside `Stop.interruptible`."""


class Stop:
    """A signal only counts, so that it never tears a write to the device in two. Each loop of a bridge has its own."""

    def __init__(self) -> None:
        self.requests = 0
        self._interruptible = False

    def on_signals(self) -> None:
        for name in "SIGINT", "SIGTERM", "SIGHUP":
            # Under nohup a hang-up stays ignored.
            if hasattr(signal, name) and (name != "SIGHUP" or signal.getsignal(signal.SIGHUP) != signal.SIG_IGN):
                signal.signal(getattr(signal, name), self.request)

    def request(self, *_: object) -> None:
        self.requests += 1

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """For long waits that are safe to abandon. They call `heed` now and then."""
        self._interruptible = True
        try:
            self.heed()
            yield
        finally:
            self._interruptible = False

    def heed(self) -> None:
        if self._interruptible and self.requests:
            raise Interrupted


def reached(moment: float, nap: float = POLL_SECONDS) -> bool:
    """Sleep toward a moment on the monotonic clock, but briefly, so that the caller soon sees a stop."""
    if (left := moment - time.monotonic()) > 0:
        time.sleep(min(left, nap))
    return time.monotonic() >= moment
