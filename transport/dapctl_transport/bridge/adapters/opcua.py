"""OPC UA: scalar variables, each written in its own type."""

import asyncio
from collections.abc import Coroutine, Sequence
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import unquote, urlparse

from asyncua import ua
from asyncua.client.client import Client
from asyncua.common.node import Node
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.uaerrors import UaError
from pydantic import field_validator

from dapctl.errors import ConfigError, quoted
from dapctl_transport.bridge.adapters.background import Background
from dapctl_transport.bridge.adapters.base import UnknownAddress, working_in
from dapctl_transport.bridge.adapters.login import LoginSettings, check_url
from dapctl_transport.bridge.adapters.polled import Polled, PolledSettings, silence
from dapctl_transport.bridge.adapters.tcp import discard_on_close
from dapctl_transport.bridge.disobedience import OFFLINE, OUT_OF_SERVICE, OVERRIDDEN, Disobedience
from dapctl_transport.bridge.number_types import BIT, is_whole
from dapctl_transport.bridge.places import Place, host_name
from dapctl_transport.bridge.samples import NoValue

SESSION_MS = 30_000
"""A PLC has few sessions, and the library's default would let each lost connection hold one for an hour."""

_TYPES = {
    ua.VariantType.Boolean: BIT,
    ua.VariantType.Float: "float32",
    ua.VariantType.Double: "float64",
    ua.VariantType.SByte: "int8",
    ua.VariantType.Byte: "uint8",
    ua.VariantType.Int16: "int16",
    ua.VariantType.UInt16: "uint16",
    ua.VariantType.Int32: "int32",
    ua.VariantType.UInt32: "uint32",
    ua.VariantType.Int64: "int64",
    ua.VariantType.UInt64: "uint64",
}
_WRONG_SETTINGS = {
    *("BadNodeIdInvalid", "BadAttributeIdInvalid", "BadNotReadable", "BadNotWritable", "BadTypeMismatch"),
    *("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid"),
}
_DISOBEDIENCE = {
    "GoodLocalOverride": OVERRIDDEN,
    "BadOutOfService": OUT_OF_SERVICE,
    **dict.fromkeys(("BadNoCommunication", "BadNotConnected", "UncertainNoCommunicationLastUsableValue"), OFFLINE),
}

T = TypeVar("T")


class OpcUaSettings(PolledSettings[str], LoginSettings):
    url: str
    security: str | None = None
    application_uri: str | None = None

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        return check_url(url, {"opc.tcp": None})

    @field_validator("x", "d", "setpoint", "u", "u_applied", "counter", "heartbeat")
    @classmethod
    def _check_node_ids(cls, names: list[str] | str) -> list[str] | str:
        for name in [names] if isinstance(names, str) else names:
            try:
                ua.NodeId.from_string(name)
            except UaError:
                raise ValueError(f"expected a node id such as 'ns=2;s=Level', got {quoted(name)}") from None
        return names


class OpcUa(Polled[OpcUaSettings, str]):
    Settings = OpcUaSettings
    has_statuses = True

    def check(self) -> None:
        super().check()
        silence("asyncua")
        self._background: Background | None = None
        self._variants: dict[str, ua.VariantType] = {}
        """Kept from one connection to the next, so that a write needs no read before it."""

    def places(self) -> list[Place]:
        url = urlparse(self.settings.url)
        nodes = (ua.NodeId.from_string(name).to_string() for name in self.commands + self.heartbeat)
        return [(host_name(url.hostname or "", url.port), f"node {node!r}") for node in nodes]

    def locate(self, key: str, addresses: list[str]) -> list[str]:
        return addresses

    def open(self) -> None:
        settings = self.settings
        self._background = Background(10 * settings.timeout)
        self._transport: asyncio.Transport | None = None
        # The library allows its health probe as long as the interval between two, or half a session.
        # Its own reconnecting stays off: it would hold requests back for up to a minute.
        self._client = client = Client(settings.url, settings.timeout, watchdog_intervall=max(settings.timeout, 1.0))
        client.session_timeout = max(SESSION_MS, round(4e3 * settings.timeout))
        client.application_uri = settings.application_uri or client.application_uri
        self._log_in()
        self._call(self._connect())
        self._namespaces: list[str] | None = None
        for name in self.commands + self.heartbeat:
            if name not in self._variants:
                self._variants[name] = self._variant_type(name)
        self.u_types = [_TYPES[self._variants[name]] for name in self.commands]

    def read_points(self, points: Sequence[str]) -> list[float | None]:
        # `read_values` would drop the statuses, and hand out the last value of a broken sensor as a good one.
        results = self._call(self._client.read_attributes(self._nodes(points)))
        return [self._value(name, data) for name, data in zip(points, results, strict=True)]

    def write_points(self, points: Sequence[str], values: Sequence[float]) -> list[ValueError | None]:
        # A bare DataValue: the library stamps anything else with the time, and PLCs refuse timestamps and statuses.
        data = [
            ua.DataValue(_variant(value, self._variants[name]), StatusCode=None)
            for name, value in zip(points, values, strict=True)
        ]
        results = self._call(self._client.write_values(self._nodes(points), data, raise_on_partial_error=False))
        outcomes = []
        for name, status in zip(points, results, strict=True):
            if status.name == "BadTypeMismatch" and self._variant_type(name) != self._variants[name]:
                del self._variants[name]
                raise ConnectionError(f"node {quoted(name)} has changed its type")
            outcomes.append(_fault(status, f"writing {quoted(name)}"))
        return outcomes

    def close(self) -> None:
        background, self._background = self._background, None
        if background is not None:
            with suppress(Exception):  # The connection may be torn in any way.
                background.run(self._disconnect())
            background.close()

    async def _connect(self) -> None:
        await self._client.connect()
        protocol = self._client.uaclient.protocol
        self._transport = protocol.transport if protocol else None
        if self._transport is not None:
            discard_on_close(self._transport.get_extra_info("socket"))

    async def _disconnect(self) -> None:
        try:
            await self._client.disconnect()
        finally:
            if self._transport is not None:
                self._transport.abort()

    def _log_in(self) -> None:
        settings = self.settings
        if settings.user is not None:
            self._client.set_user(settings.user)
        if (password := settings.password()) is not None:
            self._client.set_password(password)
        if settings.security is not None:
            assert self._background is not None
            try:
                with working_in(self.folder):
                    self._background.run(self._client.set_security_string(settings.security))
            except (FileNotFoundError, PermissionError, AttributeError, ValueError, TypeError, UaError) as error:
                # The library's message about the format repeats the text, which may hold a key's password.
                cause = str(error).replace(settings.security, "...")
                raise ConfigError(f"bridge.security: expected 'Policy,Mode,certificate,key': {cause}") from None

    def _variant_type(self, name: str) -> ua.VariantType:
        (node,) = self._nodes([name])
        (declared,) = self._call(self._client.read_attributes([node], AttributeIds.DataType))
        if fault := _fault(declared.StatusCode, f"node {quoted(name)}"):
            raise fault
        variant = self._call(node.read_data_type_as_variant_type())
        if variant == ua.VariantType.Variant:  # Declared as any number: keep to the type that it holds now.
            (held,) = self._call(self._client.read_attributes([node]))
            variant = held.Value.VariantType if held.Value and held.Value.Value is not None else ua.VariantType.Double
        if variant not in _TYPES:
            raise ConfigError(f"bridge: node {quoted(name)} is a {variant.name}; expected a number or a Boolean")
        return variant

    def _value(self, name: str, data: ua.DataValue) -> float | None:
        value = data.Value.Value if data.Value else None
        status = "Good" if data.StatusCode is None else data.StatusCode.name
        if status == "BadWaitingForInitialData" and name in self.commands:  # Nobody has written it yet.
            return None
        # A value that an operator has forced is no measurement, but it is as good a setpoint as any.
        if status in _DISOBEDIENCE and name not in self.settings.setpoint:
            return NoValue(Disobedience(_DISOBEDIENCE[status], f"node {quoted(name)}: {status}"))
        if fault := _fault(data.StatusCode, f"node {quoted(name)}"):
            return NoValue(fault)
        if isinstance(value, int | float):
            return float(value)
        kind = ValueError if value is None else ConfigError
        return NoValue(kind(f"node {quoted(name)} holds {quoted(value)}; expected one number"))

    def _nodes(self, names: Sequence[str]) -> list[Node]:
        return [self._client.get_node(self._node_id(name)) for name in names]

    def _node_id(self, name: str) -> ua.NodeId:
        """A server may number its namespaces anew at each start, so a URI is looked up on each connection."""
        node = ua.NodeId.from_string(name)
        if (uri := getattr(node, "NamespaceUri", None)) is None:
            return node
        uri = unquote(uri)
        if self._namespaces is None or uri not in self._namespaces:
            self._namespaces = self._call(self._client.get_namespace_array())
        if uri not in self._namespaces:
            raise UnknownAddress(f"{self.settings.url} has no namespace {quoted(uri)}")
        return ua.NodeId(node.Identifier, ua.Int16(self._namespaces.index(uri)))

    def _call(self, request: Coroutine[Any, Any, T]) -> T:
        assert self._background is not None
        try:
            return self._background.run(request)
        except Exception as error:  # Beside UaError and OSError, a torn connection raises several other kinds.
            fault = ConfigError if type(error).__name__ in _WRONG_SETTINGS else ConnectionError
            raise fault(f"{self.settings.url}: {str(error) or 'no reply in time'}") from None


def _variant(value: float, kind: ua.VariantType) -> ua.Variant:
    name = _TYPES[kind]
    return ua.Variant(bool(value % 2) if name == BIT else int(value) if is_whole(name) else float(value), kind)


def _fault(status: ua.StatusCode | None, subject: str) -> ValueError | None:
    """Uncertain counts as bad."""
    if status is None or status.is_good():
        return None
    if status.name == "BadNodeIdUnknown":
        return UnknownAddress(f"{subject}: {status.name}")
    return (ConfigError if status.name in _WRONG_SETTINGS else ValueError)(f"{subject}: {status.name}")
