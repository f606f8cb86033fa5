"""What Modbus, OPC UA and BACnet share: a server that holds values at addresses, whether they are fresh or not."""

import logging
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, TypeVar

from dapctl.errors import ConfigError
from dapctl_transport.bridge.adapter import Reading
from dapctl_transport.bridge.adapters.base import Device, Refused
from dapctl_transport.bridge.disobedience import Disobedience
from dapctl_transport.bridge.samples import NoValue
from dapctl_transport.bridge.settings import SOURCES, Address, ServerSettings


class PolledSettings(ServerSettings[Address], Generic[Address]):
    counter: Address | None = None


P = TypeVar("P", bound=PolledSettings[Any])
Point = TypeVar("Point")


class Polled(Device[P], Generic[P, Point]):
    """A subclass says how to find, read and write points. One point's fault never keeps the others from their turn."""

    has_statuses = False
    """Reading a command's point tells whether its actuator obeys."""

    def check(self) -> None:
        settings = self.settings
        settings.check_addresses(self.plant)
        if self.clock == "device" and settings.counter is None:
            raise ConfigError("bridge.counter: is required to follow the device's clock")
        self.sources = [point for key in SOURCES for point in self.locate(key, getattr(settings, key))]
        self.commands = self.locate("u", settings.u)
        self._feedback = self.locate("u_applied", settings.readback) if settings.readback else []
        self.sources += self._feedback
        self._watched = [point for point in self.commands if self.has_statuses and point not in self.sources]
        self.counter = [] if settings.counter is None else self.locate("counter", [settings.counter])
        self.heartbeat = [] if settings.heartbeat is None else self.locate("heartbeat", [settings.heartbeat])
        if len(set(self.commands)) < len(self.commands):
            raise ConfigError("bridge.u: names one place twice; expected one for each input")
        if set(self.heartbeat) & {*self.sources, *self.commands, *self.counter}:
            raise ConfigError("bridge.heartbeat: is also the place of a signal; expected one of its own")
        self.has_heartbeat = bool(self.heartbeat)
        self._count: float | None = None
        self._counter_fault: object = None

    @abstractmethod
    def locate(self, key: str, addresses: list[Any]) -> list[Point]:
        """The points at the addresses that a key gives. Raises ConfigError."""

    @abstractmethod
    def read_points(self, points: Sequence[Point]) -> list[float | None]:
        """With NoValue for each that cannot be read. Raises OSError."""

    @abstractmethod
    def write_points(self, points: Sequence[Point], values: Sequence[float]) -> list[ValueError | None]:
        """For each point, why it was refused, or None. A point that is only on or off takes the last bit."""

    def probe(self) -> None:
        for value in self.read_points(self.counter + self.sources):
            if isinstance(value, NoValue) and isinstance(value.cause, ConfigError):
                raise value.cause

    def read(self) -> Reading | None:
        count, skipped = None, 0
        if self.counter:
            count = self._read_counter()
            if count is None or count == self._count:
                return None
            # A counter that has wrapped or restarted says nothing about the ticks between, so assume a gap.
            if self._count is not None and count != self._count + 1:
                skipped = int(count - self._count) - 1 if count > self._count + 1 else 1
        points = self.sources + self._watched
        found = self.read_points(points)
        values = found[: len(self.sources)]
        self._count = count
        if len(faults := [value.cause for value in values if isinstance(value, NoValue)]) == len(values):
            raise ValueError(faults[0])
        disobedience = self.disobedience(dict(zip(points, found, strict=True)))
        return self.reading(values, len(self.settings.setpoint), skipped, disobedience)

    def disobedience(self, values: Mapping[Point, float | None]) -> dict[int, Disobedience]:
        """By input, from the causes that `read_points` has given for its feedback and its command."""
        return {
            i: value.cause
            for points in (self._feedback, self.commands)
            for i, point in enumerate(points)
            if isinstance(value := values.get(point), NoValue) and isinstance(value.cause, Disobedience)
        }

    def write(self, u: list[float]) -> None:
        Refused.check(self.write_points(self.commands, u))

    def beat(self, count: int) -> None:
        if refusal := self.write_points(self.heartbeat, [count])[0]:
            raise refusal

    def why_silent(self) -> str:
        if self._counter_fault is not None:
            return f"the counter cannot be read: {self._counter_fault}"
        return "the counter stands still" if self.counter else "none of the signals can be read"

    def _read_counter(self) -> float | None:
        """One that cannot be read stands still. As a bad reading, it would make every poll a tick."""
        (count,) = self.read_points(self.counter)
        sound = count is not None and math.isfinite(count)
        self._counter_fault = None if sound else getattr(count, "cause", f"it is {count}")
        return count if sound else None


def silence(library: str) -> None:
    """The library would log each failure, some with a traceback. The bridge reports them, at a bounded rate."""
    logging.getLogger(library).setLevel(logging.CRITICAL + 1)
