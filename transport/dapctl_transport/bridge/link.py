"""The connection to the device: it turns an adapter's faults into notices and samples, and reconnects."""

import math
import time
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from dapctl.arrays import Vector
from dapctl.errors import ConfigError, quoted
from dapctl_transport.bridge.adapter import Reading
from dapctl_transport.bridge.adapters.base import Refused, UnknownAddress
from dapctl_transport.bridge.load import Setup
from dapctl_transport.bridge.notices import Notices
from dapctl_transport.bridge.samples import FAULTS, Sample
from dapctl_transport.bridge.stop import Stop, reached

FIRST_RETRY, LONGEST_RETRY = 0.05, 2.0
BEATS = 100
"""The heartbeat counts from 0 up to this, and round. It fits every number type, and its last bit alternates."""

T = TypeVar("T")


class DeviceLink:
    def __init__(self, setup: Setup, notices: Notices) -> None:
        self._setup, self._device, self._notices = setup, setup.device, notices
        self.connected = False
        self.error: Exception | None = None
        self._worked: set[Hashable] = set()
        """The calls, and the inputs, whose settings have proved right."""
        self._unknown_since: dict[Hashable, float] = {}
        self._failing: set[str] = set()
        """The calls that lost the connection when they were last made."""
        self._retry_at, self._retry = -math.inf, FIRST_RETRY
        self._reachable = self._gap = self._has_read = self._stopping = False
        self._beats = 0

    @property
    def why_failed(self) -> str:
        error = self.error
        return error.naming(self._setup.config.plant.u_signals) if isinstance(error, Refused) else str(error)

    def connect(self, stop: Stop) -> None:
        """The first contact. Raises ConnectionError if there is none in time: the address may be mistyped."""
        give_up = time.monotonic() + self._device.settings.wait
        self._failing.add("probe")
        while not stop.requests and not (self._connected() and self._attempt(self._device.probe, "device_lost")[0]):
            if time.monotonic() >= give_up:
                raise self._no_contact(self.error)
            reached(self._retry_at)

    def read(self) -> Sample | None:
        """None if there is nothing new, which includes having no connection."""
        if not self._connected():
            return None
        done, reading = self._attempt(self._device.read, "bad_reading")
        while self._device.results:
            self._notices.record(*self._device.results.pop(0))
        if not done:
            # Before the first reading the actuator could be anywhere, so a failure then must not lead to a write.
            return Sample() if self.connected and self._has_read else None
        self._notices.over("device_lost", "close_failed")
        if reading is None:
            return None
        if not isinstance(reading, Reading):
            raise TypeError(f"read() returned {quoted(reading)}; expected a Reading or None")
        self._retry, self._has_read = FIRST_RETRY, True
        skipped, self._gap = max(int(reading.skipped), self._gap), False
        sample = self._setup.screen.sample(reading, skipped)
        self._notices.over("stale_reading", *(name for name in FAULTS.values() if name not in sample.faults))
        for name, reason in sample.faults.items():
            self._notices.trouble(name, reason)
        return sample

    def listen(self) -> None:
        if self._device.listens and self._connected() and self._attempt(self._device.listen, "device_lost")[0]:
            self._notices.over("device_lost")

    def silence(self) -> Sample:
        """The sample for a tick on which the device said nothing."""
        if self.connected:
            self._notices.trouble("stale_reading", self._device.why_silent())
        return Sample(heard=False)

    def write(self, u: Vector) -> bool:
        """Move the actuator toward u as far as the limits allow. True if every input took its command."""
        if not self._writable():
            return False
        actuator, inputs = self._setup.actuator, range(len(u))
        raw: Vector = []

        def write() -> None:
            raw[:] = actuator.command(actuator.held(u))  # Anew if it is repeated: the reconnection may have moved it.
            self._device.write(raw[:])

        done, _ = self._attempt(write, "write_failed")
        refused = self.error.causes if not done and isinstance(self.error, Refused) else {}
        failed = refused if done or refused else inputs
        actuator.written(raw, failed)
        self._worked.update(i for i in inputs if i not in failed)
        for i, cause in refused.items():
            self._doubt_settings(i, cause)
        if done:
            self._notices.over("write_failed")
            self.beat()
        return done

    def beat(self) -> None:
        if self._device.has_heartbeat and self._writable():
            self._beats += 1
            if self._attempt(self._device.beat, "heartbeat_failed", self._beats % BEATS)[0]:
                self._notices.over("heartbeat_failed")

    def acknowledge(self) -> None:
        if self.connected:
            actuator = self._setup.actuator
            self._attempt(self._device.acknowledge, "write_failed", actuator.command(actuator.applied))

    def release(self) -> bool:
        """True if the bridge has no claim on the actuator any more."""
        if not (self.connected or self._device.claim_lasts):
            return True
        done = self._writable() and self._attempt(self._device.release, "write_failed")[0]
        if done:
            self._notices.over("write_failed", "heartbeat_failed")
        return done

    def wind_down(self) -> None:
        """From now on only the writes matter: each one connects if it must, and no wrong setting cuts them short."""
        self._stopping = True
        self._device.wind_down()

    def close(self) -> None:
        self.connected = False
        try:
            self._device.close()
        except Exception as error:  # There is nothing left to save, and the first fault is the one to report.
            self._notices.trouble("close_failed", error)

    def _connected(self) -> bool:
        if not self.connected and time.monotonic() >= self._retry_at and self._open():
            self._notices.tell("connected", adapter=self._device.settings.adapter)
        return self.connected

    def _writable(self) -> bool:
        """A device that takes connections but answers no read may still take the safe action, so that goes first.

        One that was away is read first, as it may have restarted with the actuator somewhere else.
        """
        return self.connected or ((self._reachable or self._stopping) and self._open())

    def _open(self) -> bool:
        self._failing.add("open")
        self._reachable = self.connected = self._attempt(self._device.open, "device_lost")[0]
        if stopped := self._device.stopped:
            self._device.stopped = set()
            self._setup.actuator.stopped(stopped)
        if self.connected:
            self._setup.actuator.use_types(self._device.u_types)
        return self.connected

    def _attempt(self, call: Callable[..., T], trouble: str, *arguments: Any) -> tuple[bool, T | None]:
        """Whether the call worked, and its result. One that finds the connection newly dead is repeated on another."""
        name = call.__name__
        try:
            result = call(*arguments)
        except (OSError, ValueError) as error:
            if isinstance(error, OSError) and name not in self._failing:
                self._failing.add(name)
                self._drop()
                if not self._open():
                    return False, None
                self._notices.routine("reconnected", error)
                return self._attempt(call, trouble, *arguments)
            self._doubt_settings(name, error)
            self.error = error
            lost = isinstance(error, OSError) or trouble == "device_lost"
            self._notices.trouble("device_lost" if lost else trouble, self.why_failed)
            if lost:
                self._drop()
                self._retry_at, self._retry = time.monotonic() + self._retry, min(2 * self._retry, LONGEST_RETRY)
            return False, None
        self._worked.add(name)
        self._failing.discard(name)
        return True, result

    def _drop(self) -> None:
        self.close()
        self._gap = self._has_read

    def _doubt_settings(self, subject: Hashable, error: Exception) -> None:
        """Raise if the settings are to blame. What has worked once is right: a PLC forgets addresses as it restarts."""
        if not isinstance(error, ConfigError) or subject in self._worked or self._stopping:
            return
        if not isinstance(error, UnknownAddress):
            raise error
        now = time.monotonic()
        if now - self._unknown_since.setdefault(subject, now) >= self._device.settings.wait:
            raise self._no_contact(error)

    def _no_contact(self, error: Exception | None) -> ConnectionError:
        return ConnectionError(f"cannot reach the device: {error} (bridge.wait sets how long to try)")
