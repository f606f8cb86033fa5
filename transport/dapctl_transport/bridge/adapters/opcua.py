"""OPC UA: scalar variables, each written in its own type."""

import os
from collections.abc import Coroutine
from contextlib import chdir, suppress
from typing import Any, TypeVar
from urllib.parse import urlparse

from asyncua import ua
from asyncua.client.client import Client
from asyncua.common.node import Node
from asyncua.sync import ThreadLoop
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.uaerrors import UaError
from pydantic import field_validator

from dapctl.errors import ConfigError, quoted
from dapctl_transport.bridge.adapters.polled import Polled, PolledSettings, silence

SESSION_MS = 30_000
"""A PLC has few sessions, and the library's default would let each lost connection hold one for an hour."""

_TYPES = {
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
    *("BadNodeIdUnknown", "BadNodeIdInvalid", "BadAttributeIdInvalid", "BadNotReadable", "BadNotWritable"),
    *("BadTypeMismatch", "BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid"),
}

T = TypeVar("T")


class OpcUaSettings(PolledSettings[str]):
    url: str
    user: str | None = None
    password_env: str | None = None
    security: str | None = None
    application_uri: str | None = None

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        parts = urlparse(url)
        if "@" in parts.netloc:
            raise ValueError("holds a login, which would show in messages; use the keys user and password_env")
        if parts.scheme != "opc.tcp" or not parts.hostname or not parts.port:
            raise ValueError(f"expected opc.tcp://HOST:PORT, got {quoted(url)}")
        return url

    @field_validator("x", "u", "u_applied", "counter")
    @classmethod
    def _check_node_ids(cls, names: list[str] | str) -> list[str] | str:
        for name in [names] if isinstance(names, str) else names:
            try:
                ua.NodeId.from_string(name)
            except UaError:
                raise ValueError(f"expected a node id such as 'ns=2;s=Level', got {quoted(name)}") from None
        return names


class OpcUa(Polled[OpcUaSettings]):
    Settings = OpcUaSettings

    def check(self) -> None:
        super().check()
        silence("asyncua")
        self._thread: ThreadLoop | None = None

    def open(self) -> None:
        settings = self.settings
        # The library's keep-alive tasks must run between ticks, hence a thread.
        self._thread = ThreadLoop(timeout=10 * settings.timeout)
        self._thread.daemon = True
        self._thread.start()
        # Its own reconnecting stays off: it would hold requests back for up to a minute.
        self._client = client = Client(settings.url, timeout=settings.timeout)
        client.session_timeout = SESSION_MS
        client.application_uri = settings.application_uri or client.application_uri
        self._log_in()
        self._call(client.connect())
        self._variants = [self._variant_type(name) for name in settings.u]
        self.u_types = [_TYPES[variant] for variant in self._variants]

    def read_counter(self) -> float:
        assert self.settings.counter is not None
        return self._read([self.settings.counter])[0]

    def read_signals(self, first: int) -> list[float]:
        return self._read([*self.settings.x, *self.settings.readback][first:])

    def write(self, u: list[float]) -> None:
        # A bare DataValue: the library stamps anything else with the time, and PLCs refuse timestamps and statuses.
        values = [
            ua.DataValue(ua.Variant(int(value) if "int" in _TYPES[variant] else value, variant), StatusCode=None)
            for value, variant in zip(u, self._variants, strict=True)
        ]
        names = self.settings.u
        results = self._call(self._client.write_values(self._nodes(names), values, raise_on_partial_error=False))
        for name, status in zip(names, results, strict=True):
            _check(status, f"writing {quoted(name)}")

    def close(self) -> None:
        if self._thread is not None:
            with suppress(OSError, ValueError):
                self._call(self._client.disconnect())
            self._thread.stop()
            self._thread = None

    def _log_in(self) -> None:
        settings = self.settings
        if settings.user is not None:
            self._client.set_user(settings.user)
        if settings.password_env is not None:
            if settings.password_env not in os.environ:
                raise ConfigError(f"bridge.password_env: the variable {quoted(settings.password_env)} is not set")
            self._client.set_password(os.environ[settings.password_env])
        if settings.security is not None:
            assert self._thread is not None
            try:
                with chdir(self.folder):
                    self._thread.post(self._client.set_security_string(settings.security))
            except (FileNotFoundError, PermissionError, AttributeError, ValueError, TypeError, UaError) as error:
                # The library's message about the format repeats the text, which may hold a key's password.
                cause = str(error).replace(settings.security, "...")
                raise ConfigError(f"bridge.security: expected 'Policy,Mode,certificate,key': {cause}") from None

    def _variant_type(self, name: str) -> ua.VariantType:
        (node,) = self._nodes([name])
        (declared,) = self._call(self._client.read_attributes([node], AttributeIds.DataType))
        _check(declared.StatusCode, f"node {quoted(name)}")
        variant = self._call(node.read_data_type_as_variant_type())
        if variant == ua.VariantType.Variant:  # Declared as any number: keep to the type that it holds now.
            (held,) = self._call(self._client.read_attributes([node]))
            variant = held.Value.VariantType if held.Value and held.Value.Value is not None else ua.VariantType.Double
        if variant not in _TYPES:
            raise ConfigError(f"bridge.u: node {quoted(name)} is a {variant.name}; expected a float or an integer")
        return variant

    def _read(self, names: list[str]) -> list[float]:
        values = []
        # `read_values` would drop the statuses, and hand out the last value of a broken sensor as a good one.
        for name, data in zip(names, self._call(self._client.read_attributes(self._nodes(names))), strict=True):
            _check(data.StatusCode, f"node {quoted(name)}")
            value = data.Value.Value if data.Value else None
            if not isinstance(value, int | float):
                fault = ValueError if value is None else ConfigError
                raise fault(f"node {quoted(name)} holds {quoted(value)}; expected one number")
            values.append(float(value))
        return values

    def _nodes(self, names: list[str]) -> list[Node]:
        return [self._client.get_node(name) for name in names]

    def _call(self, request: Coroutine[Any, Any, T]) -> T:
        assert self._thread is not None
        try:
            return self._thread.post(request)
        except Exception as error:  # Beside UaError and OSError, a torn connection raises several other kinds.
            fault = ConfigError if type(error).__name__ in _WRONG_SETTINGS else ConnectionError
            raise fault(f"{self.settings.url}: {str(error) or 'no reply in time'}") from None


def _check(status: ua.StatusCode | None, subject: str) -> None:
    """Uncertain counts as bad."""
    if status is not None and not status.is_good():
        raise (ConfigError if status.name in _WRONG_SETTINGS else ValueError)(f"{subject}: {status.name}")
