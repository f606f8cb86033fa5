"""A Modbus line, or a gateway to one: a connection that is open while any loop of the bridge is on it."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Generic, Protocol, TypeVar

from dapctl_transport.bridge.adapters.turns import Seat, Turn, Turns


class _Closable(Protocol):
    def close(self) -> None: ...


C = TypeVar("C", bound=_Closable)


class Line(ABC, Generic[C]):
    """The connection is touched only within a turn, or by the last loop as it leaves."""

    def __init__(self, *, queues: bool) -> None:
        self._turns = Turns(queues=queues)
        self._connection: C | None = None
        self._failure: tuple[float, str] = -math.inf, ""

    def join(self, seat: Seat) -> None:
        """Raises OSError or ConfigError. `leave` must follow even then."""
        self._turns.join(seat)
        if self._connection is None:
            asked = time.monotonic()
            with self._turns.alone(seat):
                self._connected(seat, asked)

    def leave(self, seat: Seat) -> None:
        with self._turns.leaving(seat) as last:
            if last:
                self._close()

    @contextmanager
    def request(self, seat: Seat, *, writes: bool) -> Iterator[tuple[C, Turn]]:
        """A connection that fails in the block is closed, and the next request opens another."""
        asked = time.monotonic()
        with self._turns.take(seat, writes=writes) as turn:
            connection = self._connected(seat, asked)
            turn.restart()
            try:
                yield connection, turn
            except Exception as error:
                if not (isinstance(error, TimeoutError) and self._survives_silence(connection)):
                    with suppress(OSError):
                        self._close()
                raise

    @abstractmethod
    def _connect(self, timeout: float) -> C:
        """Raises ConnectionError or ConfigError."""

    @abstractmethod
    def _survives_silence(self, connection: C, /) -> bool:
        """Whether it can be kept after a request got no reply. That request must not be able to arrive later."""

    def _connected(self, seat: Seat, asked: float) -> C:
        """Loops that have waited for one attempt to connect share its failure."""
        if self._connection is None:
            failed_at, reason = self._failure
            if failed_at > asked:
                raise ConnectionError(reason)
            try:
                self._connection = self._connect(seat.timeout)
            except ConnectionError as error:
                self._failure = time.monotonic(), str(error)
                raise
        return self._connection

    def _close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()
