"""BACnet/IP: present values, commanded at one priority and relinquished afterwards. It sends no broadcast."""

import secrets
import socket
from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from bacpypes3.apdu import APDU, AbortPDU, ErrorRejectAbortNack, ReadPropertyACK
from bacpypes3.ipv4.app import NormalApplication
from bacpypes3.local.device import DeviceObject
from bacpypes3.pdu import IPv4Address
from bacpypes3.primitivedata import Null, ObjectIdentifier
from pydantic import Field, field_validator

from dapctl.errors import ConfigError, quoted, suggestion
from dapctl_transport.bridge.adapters.background import Background
from dapctl_transport.bridge.adapters.base import Refused, UnknownAddress
from dapctl_transport.bridge.adapters.polled import Polled, PolledSettings, silence
from dapctl_transport.bridge.disobedience import OUT_OF_SERVICE, OVERRIDDEN, Disobedience
from dapctl_transport.bridge.number_types import BIT, is_whole
from dapctl_transport.bridge.places import Place, host_name
from dapctl_transport.bridge.samples import NoValue

NO_INSTANCE = 4_194_303
"""The instance number that stands for none. The bridge is only a client, and announces no device."""

_TYPES = {
    f"{family}-{role}": number_type
    for family, number_type in (("analog", "float32"), ("binary", BIT), ("multi-state", "uint32"))
    for role in ("input", "output", "value")
}
_FAULT, _OVERRIDDEN, _OUT_OF_SERVICE = 1, 2, 3
"""Positions among the status flags."""
_MINIMUM_TIMES = 6
"""The priority at which a device holds a binary output for its minimum on or off time."""
_WRONG_SETTINGS = {"unknown-property", "write-access-denied", "read-access-denied", "invalid-data-type"}


class BacnetSettings(PolledSettings[str]):
    host: str = Field(min_length=1)
    port: int = Field(default=47_808, ge=1, le=65_535)
    local_port: int = Field(default=0, ge=0, le=65_535)
    priority: int = Field(ge=1, le=16)
    timeout: float = Field(default=3.0, gt=0, le=3600)

    @field_validator("priority")
    @classmethod
    def _check_priority(cls, priority: int) -> int:
        if priority == _MINIMUM_TIMES:
            raise ValueError("is 6, which BACnet keeps for minimum on and off times; expected another")
        return priority


class Object(NamedTuple):
    type: str
    instance: int

    def __str__(self) -> str:
        return f"{self.type},{self.instance}"


class _Client(NormalApplication):  # type: ignore[misc]
    async def request(self, apdu: APDU) -> Any:
        """The library goes by the invoke id alone, and there are only 256 of them."""
        reply = await super().request(apdu)
        asked = "objectIdentifier", "propertyIdentifier"
        if isinstance(reply, ReadPropertyACK) and any(getattr(reply, key) != getattr(apdu, key) for key in asked):
            raise TimeoutError
        return reply


class Bacnet(Polled[BacnetSettings, Object]):
    Settings = BacnetSettings
    hands_back = has_statuses = True

    def check(self) -> None:
        super().check()
        self.u_types = [_TYPES[point.type] for point in self.commands]
        self._name = f"the BACnet device at {self.settings.host}:{self.settings.port}"
        self._background: Background | None = None
        self._invoke_id = secrets.randbelow(256)
        """It counts on through all connections, so that a late reply to an earlier one fits no new request."""
        self._written: dict[Object, float] = {}
        silence("bacpypes3")

    def places(self) -> list[Place]:
        settings = self.settings
        own: list[Place] = [(f"bridge.local_port {settings.local_port}",)] if settings.local_port else []
        return own + [(host_name(settings.host, settings.port), str(point)) for point in self.commands + self.heartbeat]

    def locate(self, key: str, addresses: list[str]) -> list[Object]:
        written = key in ("u", "heartbeat")
        types = [name for name in _TYPES if not (written and name.endswith("input"))]
        if key == "heartbeat":  # The states of a multi-state object are too few, and count from 1.
            types = [name for name in types if not name.startswith("multi")]
        objects = []
        for address in addresses:
            name, _, instance = (part.strip() for part in address.replace(":", ",").partition(","))
            if not (instance.isdecimal() and len(instance) < 8 and int(instance) < NO_INSTANCE):
                raise ConfigError(f"bridge.{key}: expected an object such as 'analog-value,1', got {quoted(address)}")
            if name not in types:
                raise ConfigError(f"bridge.{key}: cannot use a {quoted(name)} object; {suggestion(name, types)}")
            objects.append(Object(name, int(instance)))
        return objects

    def open(self) -> None:
        settings = self.settings
        # This sends nothing. It finds the interface that leads to the device, and whether the port is free there.
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as route:
            try:
                route.bind(("", settings.local_port))
                route.connect((settings.host, settings.port))
            except OSError as error:
                raise ConnectionError(f"no way to {self._name}: {error.strerror}") from None
            local, self._address = route.getsockname()[0], IPv4Address(route.getpeername())
        self._application: Any = None
        self._background = Background(2 * settings.timeout + 1)
        self._background.run(self._start(f"{local}/32:{settings.local_port}"))

    def probe(self) -> None:
        super().probe()
        for point in self.commands:
            try:
                self._ask(self._application.read_property, point, "priority-array", array_index=self.settings.priority)
            except ConfigError as error:
                raise ConfigError(f"bridge.u: {point} is not commandable, so cannot be relinquished: {error}") from None

    def read_points(self, points: Sequence[Object]) -> list[float | None]:
        values = {point: self._read(point) for point in dict.fromkeys(points)}
        return [values[point] for point in points]

    def write_points(self, points: Sequence[Object], values: Sequence[float]) -> list[ValueError | None]:
        outcomes = []
        for point, value in zip(points, values, strict=True):
            name = _TYPES[point.type]
            typed = int(value) % 2 if name == BIT else int(value) if is_whole(name) else float(value)
            outcomes.append(self._write(point, typed))
            self._written[point] = typed
        return outcomes

    def disobedience(self, values: Mapping[Object, float | None]) -> dict[int, Disobedience]:
        found = super().disobedience(values)
        for i, point in enumerate(self.commands):
            differs = point in self._written and values[point] != self._written[point]
            if differs and i not in found and (priority := self._higher_priority(point)):
                reason = f"{point} is commanded at priority {priority}"
                found[i] = Disobedience(OVERRIDDEN, reason, seen=bool(self.settings.readback))
        return found

    def release(self) -> None:
        self._written = {}
        Refused.check([self._write(point, Null(())) for point in self.commands])

    def close(self) -> None:
        background, self._background = self._background, None
        if background is not None:
            try:
                background.run(self._finish())
            finally:
                background.close()

    async def _start(self, local: str) -> None:
        # A retry would resend an action that is old by then; the next tick is the retry.
        timing = {"apduTimeout": round(1e3 * self.settings.timeout), "numberOfApduRetries": 0}
        device = DeviceObject(objectIdentifier=("device", NO_INSTANCE), objectName="dapctl", **timing)
        self._application = _Client(device, IPv4Address(local))
        self._application.next_invoke_id = self._invoke_id

    async def _finish(self) -> None:
        if self._application is not None:
            self._invoke_id = self._application.next_invoke_id
            self._application.close()

    def _read(self, point: Object) -> float:
        """A broken sensor goes on showing its last value, and a detached output its command; only the flags tell."""
        try:
            value = self._ask(self._application.read_property, point, "present-value")
            flags = self._ask(self._application.read_property, point, "status-flags")
            if not isinstance(value, int | float) or not isinstance(flags, list) or len(flags) <= _OUT_OF_SERVICE:
                raise ValueError(f"{point} holds no number")
            self._check_flags(point, flags)
        except ValueError as error:
            return NoValue(error)
        return float(value)

    def _check_flags(self, point: Object, flags: list[int]) -> None:
        """A value object has no wire to be cut off from, and is often put out of service so that it can be written."""
        wired = not point.type.endswith("value")
        fault = partial(Disobedience, OUT_OF_SERVICE) if point in self.commands else ValueError
        if flags[_OUT_OF_SERVICE] and wired:
            raise fault(f"{point} is out of service")
        if flags[_OVERRIDDEN] and point in self.commands:
            raise Disobedience(OVERRIDDEN, f"{point} is overridden at the device")
        if flags[_OVERRIDDEN] and wired:
            raise ValueError(f"{point} is overridden at the device")
        if flags[_FAULT]:
            raise (ValueError if point in self.sources else fault)(f"{point} reports a fault")

    def _higher_priority(self, point: Object) -> int | None:
        with suppress(ValueError, TypeError, AttributeError):  # The device need not give the array as a whole.
            slots = self._ask(self._application.read_property, point, "priority-array")
            for priority, slot in zip(range(1, self.settings.priority), slots, strict=False):
                if slot.null is None and priority != _MINIMUM_TIMES:
                    return priority
        return None

    def _write(self, point: Object, value: object) -> ValueError | None:
        priority = self.settings.priority if point in self.commands else None
        try:
            self._ask(self._application.write_property, point, "present-value", value=value, priority=priority)
        except ValueError as error:
            return error
        return None

    def _ask(self, service: Callable[..., Coroutine[Any, Any, Any]], point: Object, name: str, **arguments: Any) -> Any:
        async def exchange() -> Any:
            try:
                return await service(self._address, ObjectIdentifier(str(point)), name, **arguments)
            except ErrorRejectAbortNack as refusal:  # It is no Exception, and would end the event loop's task badly.
                return refusal

        assert self._background is not None
        try:
            reply = self._background.run(exchange())
        except TimeoutError:
            raise ConnectionError(f"no reply from {self._name}") from None
        except Exception as error:  # The library's decoding errors have no common base.
            raise ValueError(f"{self._name} sent an unusable {name} of {point}: {error}") from None
        if not isinstance(reply, ErrorRejectAbortNack):
            return reply
        reason = str(reply.reason)
        if isinstance(reply, AbortPDU) and reason == "no-response":
            raise ConnectionError(f"no reply from {self._name}")
        kind = (
            UnknownAddress if reason == "unknown-object" else ConfigError if reason in _WRONG_SETTINGS else ValueError
        )
        raise kind(f"{self._name} refused {name} of {point}: {reason}")
