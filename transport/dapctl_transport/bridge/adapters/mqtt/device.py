"""The MQTT adapter.

A connection has one will. So one connection listens, and its will says that the bridge is offline; and each input has a
connection of its own while the bridge drives it, whose will is the command for a stop.
"""

import math
import secrets
import threading
import time
from typing import Any

from dapctl.config import Config
from dapctl.errors import ConfigError
from dapctl_transport.bridge.adapter import Reading
from dapctl_transport.bridge.adapters.base import Device, Refused
from dapctl_transport.bridge.adapters.mqtt import payloads
from dapctl_transport.bridge.adapters.mqtt.connection import Connection, Message, tls_context
from dapctl_transport.bridge.adapters.mqtt.panel import MqttPanel
from dapctl_transport.bridge.adapters.mqtt.sensors import Sensor
from dapctl_transport.bridge.adapters.mqtt.settings import MqttSettings
from dapctl_transport.bridge.number_types import BIT, DECIMAL, decimal_text
from dapctl_transport.bridge.settings import one_each

STALE_TICKS, STALE_SECONDS = 60, 3.0
"""By default a sensor's last message is too old when both have passed."""
WAIT_SECONDS = 0.02

_TYPES = {"number": DECIMAL, "integer": "int32", "switch": BIT}


class Mqtt(Device[MqttSettings]):
    Settings = MqttSettings
    listens = True
    panel: MqttPanel | None

    def check(self) -> None:
        settings, inputs = self.settings, self.plant.inputs
        settings.check_addresses(self.plant)
        self.u_types = [_TYPES[name] for name in one_each("u_type", settings.u_type, inputs)]
        self._commands = list(zip(settings.u, one_each("u_key", settings.u_key, inputs), strict=True))
        if len(set(self._commands)) < inputs:
            raise ConfigError("bridge.u: names one place twice; expected one for each input")
        self._make_sensors()
        self._tls = tls_context(settings, self.folder)
        self.has_heartbeat = settings.heartbeat is not None
        self.panel = MqttPanel(settings, self.config) if settings.name else None
        # The same on each connection, so that the broker ends the old one; but not the same as a second bridge's.
        self._identity = f"dapctl{secrets.token_hex(6)}"
        self._arrived = threading.Condition()
        self._listener: Connection | None = None
        self._drivers: dict[int, Connection] = {}
        self._wills: dict[int, float | None] = {}
        self._written: list[float | None] = [None] * inputs

    def reconfigure(self, config: Config) -> None:
        super().reconfigure(config)
        if self.panel:
            self.panel.reconfigure(config)

    def open(self) -> None:
        panel = self.panel
        will = panel.will if panel else None
        self._listener = Connection(self.settings, self._tls, self._identity, will, self._deliver)
        topics = [sensor.topic for sensor in self._sensors] + (panel.topics if panel else [])
        self._listener.subscribe(dict.fromkeys(topics))
        if panel:
            panel.appear(self._listener.post)

    def listen(self) -> None:
        assert self._listener is not None
        for connection in self._listener, *self._drivers.values():
            connection.check()
        for i in [i for i in self._drivers if self._wills[i] != self._will(i)]:
            self._drivers.pop(i).leave()  # A will cannot be changed, and the old one may break the new limits.
            self._driver(i)

    def read(self) -> Reading | None:
        self.listen()
        with self._arrived:
            first, skipped = self._x[0], 0
            if self.clock == "device":
                if not self._arrived.wait_for(lambda: first.news, WAIT_SECONDS):
                    return None
                skipped = first.news - 1
            elif not any(sensor.has_spoken for sensor in self._x):
                return None
            now = time.monotonic()
            return self.reading([sensor.take(now) for sensor in self._sensors], len(self.settings.setpoint), skipped)

    def write(self, u: list[float]) -> None:
        outcomes: list[ValueError | None] = []
        for i, value in enumerate(u):
            if value != self._written[i] and self._feedback:
                with self._arrived:
                    self._feedback[i].forget()  # What the actuator said before this command no longer holds.
            self._written[i] = value
            try:
                outcomes.append(self._driver(i).send(self._command(i, value)))
            except ValueError as refusal:
                outcomes.append(refusal)
        Refused.check(outcomes)

    def beat(self, count: int) -> None:
        assert self._listener is not None
        if refusal := self._listener.send(Message(str(self.settings.heartbeat), str(count))):
            raise refusal

    def release(self) -> None:
        while self._drivers:
            self._drivers.popitem()[1].leave()

    def why_silent(self) -> str:
        silent = [sensor.why_silent() for sensor in self._x if not sensor.has_spoken]
        return "; ".join(silent) or super().why_silent()

    def close(self) -> None:
        """No goodbye is said, so the broker sends each will that `release` has not withdrawn."""
        listener, self._listener = self._listener, None
        while self._drivers:
            self._drivers.popitem()[1].abort()
        if listener is not None:
            listener.abort()

    def _make_sensors(self) -> None:
        settings, period = self.settings, self.plant.period
        stale_after = settings.stale_after or max(STALE_TICKS * (period or 60.0), STALE_SECONDS)
        words = payloads.WORDS | {settings.payload_on.lower(): 1.0, settings.payload_off.lower(): 0.0}

        def sensors(name: str, topics: list[str], keys: list[str], **traits: Any) -> list[Sensor]:
            traits = {"trust_retained": settings.trust_retained, "time_key": settings.time_key, "words": words} | traits
            places = zip(topics, one_each(f"{name}_key", keys, len(topics)), strict=True) if topics else ()
            return [Sensor(topic, key, **traits) for topic, key in places]

        self._x = sensors("x", settings.x, settings.x_key, stale_after=stale_after)
        for sensor, reports in zip(self._x, one_each("x_reports", settings.x_reports, len(self._x)), strict=True):
            sensor.holds = reports == "on_change"
        d = sensors("d", settings.d, settings.d_key, stale_after=stale_after)
        # A setpoint is a setting rather than a measurement: it holds however old it is.
        setpoint = sensors("setpoint", settings.setpoint, settings.setpoint_key, required=False, trust_retained=True)
        keys = settings.u_applied_key or (settings.u_key if settings.u_applied is None else [""])
        self._feedback = sensors("u_applied", settings.readback, keys, required=False)
        self._sensors = self._x + d + setpoint + self._feedback

    def _deliver(self, topic: str, payload: bytes, retained: bool) -> None:
        document, now = payloads.parse(payload), time.monotonic()
        if self.panel:
            self.panel.hear(topic, document, retained)
        with self._arrived:
            for sensor in self._sensors:
                if sensor.topic == topic:
                    sensor.hear(document, retained, now)
            self._arrived.notify_all()

    def _driver(self, i: int) -> Connection:
        if i not in self._drivers:
            self._wills[i] = stop = self._will(i)
            will = None if stop is None else self._command(i, stop)
            self._drivers[i] = Connection(self.settings, self._tls, f"{self._identity}u{i}", will)
        return self._drivers[i]

    def _will(self, i: int) -> float | None:
        """A will is one jump, so by default an input with a rate limit has none."""
        wanted = self.plant.u_rate[i] == math.inf if self.settings.will is None else self.settings.will
        return self.u_stop[i] if wanted else None

    def _command(self, i: int, value: float) -> Message:
        settings, (topic, key), switch = self.settings, self._commands[i], self.u_types[i] == BIT
        text = (settings.payload_on if value else settings.payload_off) if switch else decimal_text(value)
        return Message(topic, payloads.wrapped(text, key, switch), settings.retain)
