"""One connection to the broker. It is never revived, so that nothing which was queued on it can be sent later."""

import socket
import ssl
import threading
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from paho.mqtt.client import Client, ConnectFlags, MQTTMessage, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from dapctl.errors import ConfigError, quoted
from dapctl_transport.bridge.adapters.mqtt.settings import MqttSettings
from dapctl_transport.bridge.adapters.tcp import discard_on_close

KEEPALIVE = 10
"""Seconds. The broker sends the will after one and a half times this much silence."""

_CONNECTED = 0
"""Stands for the connection itself among the message ids, which count from 1."""
_OUT_OF_DATE = 9, 10
"""OpenSSL's codes for a certificate that is not valid yet, and one that is no longer."""
_ADVICE = {
    "Bad user name or password": "check bridge.user and bridge.password_env",
    "Not authorized": "check bridge.user and bridge.password_env, and that this user may publish the commands",
    "Unsupported protocol version": 'try bridge.protocol = "3.1.1"',
}


Deliver = Callable[[str, bytes, bool], None]
"""Takes a topic, a payload, and whether that was retained."""


class Message(NamedTuple):
    topic: str
    payload: str
    retain: bool = False


class Will(NamedTuple):
    message: Message
    delay: int = 0
    """Seconds for which the broker holds it back. A connection under the same name calls it off. It needs MQTT 5."""


def tls_context(settings: MqttSettings, folder: Path) -> ssl.SSLContext | None:
    """The broker's certificate and name are always verified. Raises ConfigError."""
    if not settings.encrypted:
        return None
    keys = "bridge.ca_file"
    try:
        context = ssl.create_default_context(cafile=folder / settings.ca_file if settings.ca_file else None)
        if settings.cert_file:
            keys = "bridge.cert_file, bridge.key_file"
            key = folder / settings.key_file if settings.key_file else None
            context.load_cert_chain(folder / settings.cert_file, key, password="")  # None would ask at the terminal.
    except (OSError, ValueError) as error:
        raise ConfigError(f"{keys}: expected readable PEM, with no passphrase: {error}") from None
    return context


class Connection:
    """Raises OSError, or ConfigError if the broker refuses the settings. `deliver` runs in another thread.

    Several threads may send, subscribe and abort at once.
    """

    def __init__(
        self,
        settings: MqttSettings,
        tls: ssl.SSLContext | None,
        identity: str,
        will: Will | None,
        deliver: Deliver = lambda *_: None,
    ) -> None:
        self._url, self._timeout = settings.url, settings.timeout
        self._changed = threading.Condition()
        self._replies: dict[int, list[ReasonCode]] = {}
        self._requests = 0
        self._aborting = threading.Lock()
        self.lost = False
        self.resumed = False
        """The broker still had the session of an earlier connection, and so had not sent its delayed will."""
        protocol = MQTTv5 if settings.protocol == "5" else MQTTv311
        self._client = client = Client(
            CallbackAPIVersion.VERSION2, identity, protocol=protocol, reconnect_on_failure=False
        )
        client.connect_timeout = settings.timeout
        if settings.user is not None:
            client.username_pw_set(settings.user, settings.password())
        if tls is not None:
            client.tls_set_context(tls)
        delay = will.delay if will else 0
        if will is not None:
            topic, payload, retain = will.message
            client.will_set(topic, payload, 1, retain, _interval(PacketTypes.WILLMESSAGE, "WillDelayInterval", delay))

        def on_message(_client: Client, _data: Any, message: MQTTMessage) -> None:
            deliver(message.topic, bytes(message.payload), bool(message.retain))

        def on_connect(_client: Client, _data: Any, flags: ConnectFlags, code: ReasonCode, _properties: Any) -> None:
            self.resumed = flags.session_present
            self._reply(_CONNECTED, [code])

        client.on_message, client.on_connect = on_message, on_connect
        client.on_subscribe = lambda _client, _data, mid, codes, _properties: self._reply(mid, codes)
        client.on_publish = lambda _client, _data, mid, code, _properties: self._reply(mid, [code])
        client.on_disconnect = lambda *_: self._lose()
        # The end of a session sends its will, so it must last as long as the delay, and must not be started afresh.
        session: dict[str, Any] = {"properties": _interval(PacketTypes.CONNECT, "SessionExpiryInterval", delay)}
        self._connect(*settings.broker, **(session | {"clean_start": False} if delay else {}))

    def check(self) -> None:
        if self.lost:
            raise ConnectionError(f"the connection to {self._url} has ended")

    def subscribe(self, topics: Collection[str]) -> None:
        codes = self._ask(lambda: self._client.subscribe([(topic, 0) for topic in topics])[1])
        for topic, code in zip(topics, codes, strict=False):
            if code.is_failure:
                raise ConfigError(f"{self._url} refused a subscription to {quoted(topic)}: {code}")

    def send(self, message: Message) -> ValueError | None:
        """Wait until the broker has it. Returns the broker's refusal, if there is one."""
        self.check()
        (code,) = self._ask(lambda: self._client.publish(message.topic, message.payload, 1, message.retain).mid)
        return (
            ValueError(f"{self._url} refused a message to {quoted(message.topic)}: {code}") if code.is_failure else None
        )

    def post(self, message: Message) -> None:
        """Send without waiting, and with no word of the outcome."""
        self._client.publish(message.topic, message.payload, 0, message.retain)

    def leave(self) -> None:
        """Say goodbye, so that the broker drops the will."""
        discard_on_close(self._client.socket(), False)
        self._client.disconnect()
        with self._changed:
            self._changed.wait_for(lambda: self.lost, self._timeout)
        self.abort()

    def abort(self) -> None:
        """Drop all that is unsent. The broker sends the will."""
        with self._aborting:
            self._lose()
            if (connection := self._client.socket()) is not None:
                discard_on_close(connection)
                # Ending the reading side wakes the library's thread, which closes the socket. Nothing goes on the wire.
                with suppress(OSError, TypeError):
                    socket.socket.shutdown(connection, socket.SHUT_RD)  # type: ignore[arg-type]
            self._client.loop_stop()
            if (connection := self._client.socket()) is not None:
                connection.close()

    def _connect(self, host: str, port: int, **session: Any) -> None:
        try:
            self._client.connect(host, port, KEEPALIVE, **session)
        except ssl.SSLCertVerificationError as error:
            problem = f"{self._url} is not trusted: {error.verify_message}"
            if error.verify_code in _OUT_OF_DATE:  # That passes once the clock is set, or the certificate renewed.
                raise ConnectionError(f"{problem}; this computer's clock reads {time.strftime('%F %T')}") from None
            raise ConfigError(f"{problem}; check bridge.ca_file") from None
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"cannot connect to {self._url}: {getattr(error, 'strerror', None) or error}"
            ) from None
        discard_on_close(self._client.socket())
        self._client.loop_start()
        try:
            (code,) = self._ask(lambda: _CONNECTED)
            if advice := _ADVICE.get(str(code)):
                raise ConfigError(f"{self._url} refused the connection: {code}; {advice}")
            if code.is_failure:
                raise ConnectionError(f"{self._url} refused the connection: {code}")
        except BaseException:
            self.abort()
            raise

    def _ask(self, request: Callable[[], int | None]) -> list[ReasonCode]:
        """`request` returns its message id. What is left when no request is open was not waited for."""
        with self._changed:
            self._requests += 1
        mid = request()
        with self._changed:
            self._changed.wait_for(lambda: mid in self._replies or self.lost, self._timeout)
            codes = self._replies.pop(mid, None) if mid is not None else None
            self._requests -= 1
            if not self._requests:
                self._replies.clear()
        if codes is None:
            self.check()
            raise ConnectionError(f"no reply from {self._url} within {self._timeout:g} s")
        return codes

    def _reply(self, mid: int, codes: list[ReasonCode]) -> None:
        with self._changed:
            self._replies[mid] = codes
            self._changed.notify_all()

    def _lose(self) -> None:
        with self._changed:
            self.lost = True
            self._changed.notify_all()


def _interval(packet: int, name: str, seconds: int) -> Properties | None:
    if not seconds:
        return None
    properties = Properties(packet)  # type: ignore[no-untyped-call]
    setattr(properties, name, seconds)
    return properties
