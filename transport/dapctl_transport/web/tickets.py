"""Things that a browser gets back by showing a secret: its session, or a change that waits to be confirmed."""

import secrets
import time
from typing import Generic, TypeVar

T = TypeVar("T")

_MOST = 1000


class Tickets(Generic[T]):
    """Each lapses once it has not been used for so many seconds, and all do when the process ends."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._held: dict[str, tuple[float, T]] = {}
        """In the order of their last use."""

    def issue(self, value: T) -> str:
        if len(self._held) >= _MOST:
            del self._held[next(iter(self._held))]
        self._held[ticket := secrets.token_urlsafe()] = time.monotonic(), value
        return ticket

    def use(self, ticket: str) -> T | None:
        if (value := self.spend(ticket)) is not None:
            self._held[ticket] = time.monotonic(), value
        return value

    def spend(self, ticket: str) -> T | None:
        used, value = self._held.pop(ticket, (0.0, None))
        return value if time.monotonic() - used <= self._seconds else None
