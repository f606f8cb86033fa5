"""One connection to a broker for all the loops of a bridge that have the same login. It has no will."""

import math
import secrets
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

from dapctl.errors import ConfigError
from dapctl_transport.bridge.adapters.mqtt.connection import Connection, Deliver, Message, Will


class Hub:
    def __init__(self, connect: Callable[[str, Will | None, Deliver], Connection]) -> None:
        self._connect, self._identity = connect, f"dapctl{secrets.token_hex(6)}"
        self._lock = threading.Lock()
        self._connection: Connection | None = None
        self._taps: tuple[Tap, ...] = ()
        """Those of the present connection. It is replaced whole, as the connection's thread reads it with no lock."""
        self._failure: tuple[float, Exception] = -math.inf, ConnectionError()

    def tap(self, deliver: Deliver) -> "Tap":
        """Raises OSError or ConfigError. Loops that have waited for one attempt to connect share its failure."""
        asked = time.monotonic()
        with self._lock:
            if self._connection is None or self._connection.lost:
                failed_at, error = self._failure
                if failed_at > asked:
                    raise type(error)(*error.args)
                self._end()
                try:
                    self._connection = self._connect(self._identity, None, self._deliver)
                except (OSError, ConfigError) as failure:
                    self._failure = time.monotonic(), failure
                    raise
            tap = Tap(self, self._connection, deliver)
            self._taps += (tap,)
            return tap

    def remove(self, tap: "Tap") -> None:
        if tap not in self._taps:  # Its connection has gone, and another loop may be waiting long for the next.
            return
        with self._lock:
            self._taps = tuple(other for other in self._taps if other is not tap)
            if not self._taps:
                self._end()

    def _end(self) -> None:
        connection, self._connection, self._taps = self._connection, None, ()
        if connection is not None:
            connection.abort()

    def _deliver(self, topic: str, payload: bytes, retained: bool) -> None:
        for tap in self._taps:
            tap.hear(topic, payload, retained)


class Tap:
    """One loop's use of the hub's connection. Like a connection of its own, it is never revived."""

    def __init__(self, hub: Hub, connection: Connection, deliver: Deliver) -> None:
        self._hub, self._connection, self._deliver = hub, connection, deliver
        self._heard: dict[str, bool] = {}
        """For each of its topics, whether anything has come."""
        self.suspect = False
        """The connection ended on a request of this loop's. Some brokers refuse a topic in that way."""

    def check(self) -> None:
        self._connection.check()

    def subscribe(self, topics: Collection[str]) -> None:
        self._heard = dict.fromkeys(topics, False)
        with self._request():
            self._connection.subscribe(topics)

    def send(self, message: Message) -> ValueError | None:
        with self._request():
            return self._connection.send(message)

    def hear(self, topic: str, payload: bytes, retained: bool) -> None:
        """The broker repeats what is retained whenever another loop subscribes, and that may be older than our news."""
        if topic in self._heard and not (retained and self._heard[topic]):
            self._heard[topic] = True
            self._deliver(topic, payload, retained)

    def abort(self) -> None:
        self._hub.remove(self)

    @contextmanager
    def _request(self) -> Iterator[None]:
        self.check()
        try:
            yield
        except OSError:
            self.suspect = self._connection.lost
            self._connection.abort()  # A command that was not confirmed must not arrive later.
            raise
