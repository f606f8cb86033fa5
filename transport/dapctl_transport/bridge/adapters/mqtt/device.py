"""The MQTT adapter.

A connection has one will. So one connection listens, and its will says that the bridge is offline; and each input has a
connection of its own while the bridge drives it. In a bridge of several loops, all that needs no will goes over one.
"""

import secrets
from functools import partial

from dapctl.config import Config
from dapctl.errors import ConfigError, quoted
from dapctl_transport.bridge.adapter import Reading
from dapctl_transport.bridge.adapters.base import Device, Refused
from dapctl_transport.bridge.adapters.mqtt import payloads
from dapctl_transport.bridge.adapters.mqtt.connection import Connection, Message, Will, tls_context
from dapctl_transport.bridge.adapters.mqtt.driver import Channel, Driver, Loan
from dapctl_transport.bridge.adapters.mqtt.hub import Hub, Tap
from dapctl_transport.bridge.adapters.mqtt.inbox import Inbox
from dapctl_transport.bridge.adapters.mqtt.panel import MqttPanel
from dapctl_transport.bridge.adapters.mqtt.settings import MqttSettings
from dapctl_transport.bridge.number_types import BIT, DECIMAL
from dapctl_transport.bridge.places import Place, host_name
from dapctl_transport.bridge.settings import one_each

WAIT_SECONDS = 0.02
FILES_PER_CONNECTION = 3

_LOGIN = "encrypted", "protocol", "timeout", "user", "password_env", "ca_file", "cert_file", "key_file"
"""Loops share a connection to a broker if they agree on these."""
_TYPES = {"number": DECIMAL, "integer": "int32", "switch": BIT}


class Mqtt(Device[MqttSettings]):
    Settings = MqttSettings
    listens = True
    panel: MqttPanel | None

    def check(self) -> None:
        settings, inputs = self.settings, self.plant.inputs
        settings.check_addresses(self.plant)
        self.u_types = [_TYPES[name] for name in one_each("u_type", settings.u_type, inputs)]
        self._connect = partial(Connection, settings, tls_context(settings, self.folder))
        # The same on each connection, so that the broker ends the old one; but not the same as a second bridge's.
        self._identity = f"dapctl{secrets.token_hex(6)}"
        self._drivers = [Driver(settings, i, self._identity, self._channel) for i in range(inputs)]
        if len({driver.place for driver in self._drivers}) < inputs:
            raise ConfigError("bridge.u: names one place twice; expected one for each input")
        self._inbox = Inbox(settings, self.plant)
        self.has_heartbeat = settings.heartbeat is not None
        self.panel = MqttPanel(settings, self.config) if settings.name else None
        self._listener: Connection | Tap | None = None
        self._broker = host_name(*settings.broker)
        login = self._broker, self.folder, *(getattr(settings, key) for key in _LOGIN)
        self._hub = self.shared.get(("mqtt", *login), lambda: Hub(self._connect)) if self.shared else None

    @property
    def open_files(self) -> int:
        return FILES_PER_CONNECTION * (sum(driver.has_will for driver in self._drivers) + bool(self.panel))

    def places(self) -> list[Place]:
        settings = self.settings
        written = [driver.place for driver in self._drivers] + [(settings.heartbeat, "")] * self.has_heartbeat
        places: list[Place] = [
            (self._broker, f"topic {topic!r}", *(f"key {part!r}" for part in key.split(".") if key))
            for topic, key in written
        ]
        return places + [(self._broker, f"bridge.name {quoted(settings.name)}")] * bool(settings.name)

    def reconfigure(self, config: Config) -> None:
        super().reconfigure(config)
        for driver, stop in zip(self._drivers, self.u_stop, strict=True):
            driver.configure(config.plant, stop)
        if self.panel:
            self.panel.reconfigure(config)

    @property
    def claim_lasts(self) -> bool:
        return any(driver.has_claim for driver in self._drivers)

    def open(self) -> None:
        panel = self.panel
        if self._hub and not panel:
            self._listener = self._hub.tap(self._deliver)
        else:
            self._listener = self._connect(self._identity, Will(panel.will) if panel else None, self._deliver)
        for i, driver in enumerate(self._drivers):
            if driver.resume():
                self.stopped.add(i)
        self._listener.subscribe(dict.fromkeys(self._inbox.topics + (panel.topics if panel else [])))
        if panel and isinstance(self._listener, Connection):
            panel.appear(self._listener.post)

    def listen(self) -> None:
        assert self._listener is not None
        self._listener.check()
        for driver in self._drivers:
            driver.tend()

    def read(self) -> Reading | None:
        self.listen()
        messages = self._inbox.await_first(WAIT_SECONDS) if self.clock == "device" else int(self._inbox.has_spoken)
        if not messages:
            return None
        values, offline = self._inbox.take()
        return self.reading(values, len(self.settings.setpoint), messages - 1, offline)

    def write(self, u: list[float]) -> None:
        Refused.check([self._send(i, value) for i, value in enumerate(u)])

    def beat(self, count: int) -> None:
        assert self._listener is not None
        if refusal := self._listener.send(Message(str(self.settings.heartbeat), str(count))):
            raise refusal

    def release(self) -> None:
        for driver in self._drivers:
            driver.withdraw()

    def why_silent(self) -> str:
        return self._inbox.why_silent() or super().why_silent()

    def close(self) -> None:
        listener, self._listener = self._listener, None
        for driver in self._drivers:
            driver.abort()
        if listener is not None:
            listener.abort()
        if isinstance(listener, Tap) and listener.suspect:  # It must not end the others' connection at every tick.
            self._hub = None
        self._inbox.interrupted()

    def _channel(self, identity: str, will: Will | None) -> Channel:
        if will is None and self._hub and self._listener:
            return Loan(self._listener)
        return self._connect(identity, will)

    def _send(self, i: int, value: float) -> ValueError | None:
        if value != self._drivers[i].value:
            self._inbox.moving(i)
        try:
            refusal = self._drivers[i].send(value)
        except ValueError as error:  # The broker has refused this input's connection.
            return error
        if refusal is None:
            self._inbox.sent(i, value)
        return refusal

    def _deliver(self, topic: str, payload: bytes, retained: bool) -> None:
        document = payloads.parse(payload)
        if self.panel:
            self.panel.hear(topic, document, retained)
        self._inbox.hear(topic, document, retained)
