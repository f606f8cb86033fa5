"""All that a loop hears from the broker: its sensors, and what its actuators say of themselves."""

import threading
import time
from typing import Any

from dapctl.config.plant import PlantConfig
from dapctl_transport.bridge.adapters.mqtt import payloads
from dapctl_transport.bridge.adapters.mqtt.availability import Availability
from dapctl_transport.bridge.adapters.mqtt.sensors import Sensor
from dapctl_transport.bridge.adapters.mqtt.settings import MqttSettings
from dapctl_transport.bridge.disobedience import OFFLINE, Disobedience
from dapctl_transport.bridge.settings import one_each

STALE_TICKS, STALE_SECONDS = 60, 3.0
"""By default a sensor's last message is too old when both have passed."""


class Inbox:
    """`hear` runs in the connection's thread."""

    def __init__(self, settings: MqttSettings, plant: PlantConfig) -> None:
        self._settings, self._arrived = settings, threading.Condition()
        stale_after = settings.stale_after or max(STALE_TICKS * (plant.period or 60.0), STALE_SECONDS)
        self._x = self._make("x", settings.x, settings.x_key, stale_after=stale_after)
        for sensor, reports in zip(self._x, one_each("x_reports", settings.x_reports, len(self._x)), strict=True):
            sensor.holds = reports == "on_change"
        d = self._make("d", settings.d, settings.d_key, stale_after=stale_after)
        for name, sensors in ("x", self._x), ("d", d):
            for sensor, topics in zip(sensors, settings.availability(name), strict=True):
                sensor.availability = Availability(topics)
        # A setpoint is a setting rather than a measurement: it holds however old it is.
        setpoint = self._make("setpoint", settings.setpoint, settings.setpoint_key, required=False, trust_retained=True)
        self._actuators = [Availability(topics) for topics in settings.availability("u")]
        self._feedback = self._make_feedback()
        self._echoes = [i for i, sensor in enumerate(self._feedback) if sensor.topic == settings.u[i]]
        """The inputs whose feedback is only the broker's copy of their commands."""
        self._sensors = self._x + d + setpoint + self._feedback

    @property
    def topics(self) -> list[str]:
        """Availability comes first, so that its retained messages are there before any reading."""
        devices = [sensor.availability for sensor in self._sensors] + self._actuators
        return [topic for device in devices for topic in device.topics] + [sensor.topic for sensor in self._sensors]

    @property
    def has_spoken(self) -> bool:
        return any(sensor.has_spoken for sensor in self._x)

    def hear(self, topic: str, document: Any, retained: bool) -> None:
        now = time.monotonic()
        with self._arrived:
            for i, actuator in enumerate(self._actuators):
                if actuator.hear(topic, document) and self._feedback:
                    self._feedback[i].forget()
            # On a command topic an empty message is a question, or clears what was retained.
            is_query = document == "" and topic in self._settings.u
            for sensor in self._sensors:
                sensor.hear_availability(topic, document)
                if sensor.topic == topic and not is_query:
                    sensor.hear(document, retained, now)
            self._arrived.notify_all()

    def await_first(self, seconds: float) -> int:
        """How many messages the first sensor has sent since the last `take`."""
        with self._arrived:
            return self._arrived.wait_for(lambda: self._x[0].news, seconds)

    def take(self) -> tuple[list[float | None], dict[int, Disobedience]]:
        """Each signal's value, and the actuators that are offline."""
        with self._arrived:
            absent = {i: why for i, actuator in enumerate(self._actuators) if (why := actuator.take())}
            for i in absent.keys() & self._echoes:
                self._feedback[i].forget()
            now = time.monotonic()
            values = [sensor.take(now) for sensor in self._sensors]
        return values, {i: Disobedience(OFFLINE, why) for i, why in absent.items()}

    def moving(self, i: int) -> None:
        """A different command is about to go out, so what the actuator has said no longer holds."""
        if self._feedback:
            with self._arrived:
                self._feedback[i].replace(None)

    def sent(self, i: int, value: float) -> None:
        """The broker has the command. Its copy would say no more, and access rules may withhold that."""
        if i in self._echoes:
            with self._arrived:
                self._feedback[i].replace(value)

    def interrupted(self) -> None:
        """The actuators may move unheard."""
        with self._arrived:
            for sensor in self._feedback:
                sensor.forget()

    def why_silent(self) -> str:
        return "; ".join(sensor.why_silent() for sensor in self._x if not sensor.has_spoken)

    def _make(self, name: str, topics: list[str], keys: list[str], **traits: Any) -> list[Sensor]:
        settings = self._settings
        words = payloads.vocabulary(settings.payload_on, settings.payload_off, switch=False)
        traits = {"trust_retained": settings.trust_retained, "time_key": settings.time_key, "words": words} | traits
        places = zip(topics, one_each(f"{name}_key", keys, len(topics)), strict=True) if topics else ()
        return [Sensor(topic, key, **traits) for topic, key in places]

    def _make_feedback(self) -> list[Sensor]:
        settings = self._settings
        keys = settings.u_applied_key or (settings.u_key if settings.u_applied is None else [""])
        sensors = self._make("u_applied", settings.readback, keys, required=False)
        kinds = one_each("u_type", settings.u_type, len(settings.u))
        for i, sensor in enumerate(sensors):
            if kinds[i] == "switch":
                sensor.words = payloads.vocabulary(settings.payload_on, settings.payload_off, switch=True)
                sensor.bare_words = settings.readback.count(sensor.topic) == 1
            # A device that is online keeps its retained state up to date, and may not repeat it until it changes.
            sensor.trust_retained |= bool(self._actuators[i].topics) and sensor.topic != settings.u[i]
        return sensors
