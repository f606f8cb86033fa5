"""The connection to the device: it turns an adapter's faults into checked samples, and reconnects."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from dapctl.arrays import Vector
from dapctl.errors import ConfigError, InputError, quoted
from dapctl.vectors import checked_vector
from dapctl_transport.bridge.adapter import Reading
from dapctl_transport.bridge.adapters.base import SensorFault
from dapctl_transport.bridge.load import Setup
from dapctl_transport.bridge.notices import Notices
from dapctl_transport.bridge.settings import Scale
from dapctl_transport.bridge.stop import Stop, reached

FIRST_RETRY, LONGEST_RETRY = 0.05, 2.0

T = TypeVar("T")


@dataclass(frozen=True)
class Sample:
    """What one tick knows of the plant, in its own units. x is None without a good reading."""

    x: Vector | None = None
    applied: Vector | None = None
    skipped: int = 0
    new_run: bool = False
    heard: bool = True
    """False for a tick that the bridge made up because the device was silent."""


class DeviceLink:
    def __init__(self, setup: Setup, notices: Notices) -> None:
        self._setup, self._device, self._notices = setup, setup.device, notices
        self.connected = False
        self.error: Exception | None = None
        self._worked: set[str] = set()
        self._retry_at, self._retry = -math.inf, FIRST_RETRY
        self._gap = self._has_read = False

    def connect(self, stop: Stop) -> None:
        """The first connection. Raises ConnectionError if there is none in time: the address may be mistyped."""
        give_up = time.monotonic() + self._device.settings.wait
        while not stop.requests and not self._connected():
            if time.monotonic() >= give_up:
                raise ConnectionError(f"cannot reach the device: {self.error} (bridge.wait sets how long to try)")
            reached(self._retry_at)

    def read(self) -> Sample | None:
        """None if there is nothing new, which includes having no connection."""
        if not self._connected():
            return None
        done, reading = self._attempt(self._device.read, "bad_reading")
        if not done and isinstance(self.error, SensorFault):
            reading = Reading([math.nan] * len(self._setup.x_scale.factors), u_applied=self.error.u_applied)
        elif not done:
            # Before the first reading the actuator could be anywhere, so a failure then must not lead to a write.
            return Sample() if self.connected and self._has_read else None
        if reading is None:
            return None
        if not isinstance(reading, Reading):
            raise TypeError(f"read() returned {quoted(reading)}; expected a Reading or None")
        self._retry, self._has_read = FIRST_RETRY, True
        self._notices.over("device_lost", "stale_reading")
        skipped, self._gap = max(int(reading.skipped), self._gap), False
        x, applied = self._checked(reading.x, self._setup.x_scale, "x"), None
        if reading.u_applied is not None:
            applied = self._checked(reading.u_applied, self._setup.actuator.scale, "u_applied")
            x = applied and x
        if x is not None:
            self._notices.over("bad_reading")
        return Sample(x, applied, skipped, reading.new_run)

    def silence(self) -> Sample:
        """The sample for a tick on which the device said nothing."""
        if self.connected:
            self._notices.trouble("stale_reading", self._device.why_silent())
        return Sample(heard=False)

    def write(self, u: Vector) -> bool:
        """Move the actuator toward u as far as the limits allow. True if the device took the command."""
        if not self.connected:
            return False
        actuator = self._setup.actuator
        raw = actuator.command(u)
        done, _ = self._attempt(self._device.write, "write_failed", raw[:])
        actuator.written(raw, confirmed=done)
        if done:
            self._notices.over("write_failed")
        return done

    def acknowledge(self) -> None:
        if self.connected:
            actuator = self._setup.actuator
            self._attempt(self._device.acknowledge, "write_failed", actuator.command(actuator.applied))

    def close(self) -> None:
        self.connected = False
        try:
            self._device.close()
        except Exception as error:  # There is nothing left to save, and the first fault is the one to report.
            self._notices.trouble("close_failed", error)

    def _connected(self) -> bool:
        if not self.connected and time.monotonic() >= self._retry_at:
            self.connected = True
            if self._attempt(self._device.open, "device_lost")[0]:
                self._setup.actuator.use_types(self._device.u_types)
                self._notices.tell("connected", adapter=self._device.settings.adapter)
        return self.connected

    def _attempt(self, call: Callable[..., T], trouble: str, *arguments: Any) -> tuple[bool, T | None]:
        try:
            result = call(*arguments)
        except (OSError, ValueError) as error:
            # Once a call has worked, its settings are right: a PLC that is restarting may not know its addresses yet.
            if isinstance(error, ConfigError) and call.__name__ not in self._worked:
                raise
            self.error = error
            lost = isinstance(error, OSError) or trouble == "device_lost"
            self._notices.trouble("device_lost" if lost else trouble, error)
            if lost:
                self.close()
                self._gap = self._has_read
                self._retry_at, self._retry = time.monotonic() + self._retry, min(2 * self._retry, LONGEST_RETRY)
            return False, None
        self._worked.add(call.__name__)
        return True, result

    def _checked(self, raw: object, scale: Scale, name: str) -> Vector | None:
        size = len(scale.factors)
        try:
            return checked_vector(scale.to_plant(checked_vector(raw, size, name, "")), size, name, "")
        except InputError as error:
            self._notices.trouble("bad_reading", error)
            return None
