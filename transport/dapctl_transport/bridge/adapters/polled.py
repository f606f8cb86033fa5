"""What Modbus and OPC UA share: a server that holds values at addresses, whether they are fresh or not."""

import logging
from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any, Generic, TypeVar

from pydantic import Field

from dapctl.errors import ConfigError
from dapctl_transport.bridge.adapter import Reading
from dapctl_transport.bridge.adapters.base import Device, SensorFault
from dapctl_transport.bridge.settings import AsList, BridgeSettings

Address = TypeVar("Address")


class PolledSettings(BridgeSettings, Generic[Address]):
    x: Annotated[list[Address], AsList]
    u: Annotated[list[Address], AsList]
    u_applied: Annotated[list[Address], AsList] | None = None
    counter: Address | None = None
    timeout: float = Field(default=1.0, gt=0, le=3600)

    @property
    def readback(self) -> list[Address]:
        """By default the commands are read back: they show what another controller, or an earlier bridge, wrote."""
        return self.u if self.u_applied is None else self.u_applied


P = TypeVar("P", bound=PolledSettings[Any])


class Polled(Device[P]):
    def check(self) -> None:
        settings = self.settings
        settings.check_counts(self.plant, "x", "u", *(["u_applied"] if settings.u_applied else []))
        if self.clock == "device" and settings.counter is None:
            raise ConfigError("bridge.counter: is required to follow the device's clock")
        if len(set(settings.u)) < len(settings.u):
            raise ConfigError("bridge.u: names one place twice; expected one for each input")
        self._count: float | None = None
        self._counter_fault: ValueError | None = None

    @abstractmethod
    def read_counter(self) -> float: ...

    @abstractmethod
    def read_signals(self, first: int) -> Sequence[float]:
        """Of the values at `x` and then at `readback`, those from position `first` on."""

    def read(self) -> Reading | None:
        count, skipped = None, 0
        if self.settings.counter is not None:
            count = self._counter()
            if count is None or count == self._count:
                return None
            # A counter that has wrapped or restarted says nothing about the ticks between, so assume a gap.
            if self._count is not None and count != self._count + 1:
                skipped = int(count - self._count) - 1 if count > self._count + 1 else 1
        self._count = count
        states = self.plant.states
        try:
            values = self.read_signals(0)
        except ValueError as error:
            if isinstance(error, ConfigError) or not self.settings.readback:
                raise
            raise SensorFault(error, self.read_signals(states)) from None
        return Reading(values[:states], u_applied=values[states:] or None, skipped=skipped)

    def why_silent(self) -> str:
        return (
            f"the counter cannot be read: {self._counter_fault}" if self._counter_fault else "the counter stands still"
        )

    def _counter(self) -> float | None:
        """One that cannot be read stands still. As a bad reading, it would make every poll a tick."""
        try:
            count, self._counter_fault = self.read_counter(), None
        except ValueError as error:
            if isinstance(error, ConfigError) and self._count is None:
                raise
            count, self._counter_fault = None, error
        return count


def silence(library: str) -> None:
    """The library would log each failure, some with a traceback. The bridge reports them, at a bounded rate."""
    logging.getLogger(library).setLevel(logging.CRITICAL + 1)
