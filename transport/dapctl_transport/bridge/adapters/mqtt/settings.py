"""The keys of the MQTT adapter."""

import re
from typing import Annotated, Literal, Self
from urllib.parse import urlparse

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from dapctl.errors import ConfigError, quoted
from dapctl_transport.bridge.adapters.login import LoginSettings, check_url
from dapctl_transport.bridge.adapters.mqtt import payloads
from dapctl_transport.bridge.settings import AsList, ServerSettings, one_each

_PORTS = {"mqtt": 1883, "mqtts": 8883}


def _check_topic(topic: str) -> str:
    if not topic or len(topic.encode()) > 4096 or not topic.isprintable() or "+" in topic or "#" in topic:
        raise ValueError(f"expected one topic, with no wildcard, got {quoted(topic)}")
    return topic


Topic = Annotated[str, AfterValidator(_check_topic)]
Keys = Annotated[list[str], AsList]
"""For each topic, the way to the value in its JSON payload; "" where the payload is the bare value."""
Presence = Annotated[
    list[Annotated[list[Topic], AsList, BeforeValidator(lambda topics: [] if topics == "" else topics)]], AsList
]
"""For each signal, the topics that say whether its device is available."""


class MqttSettings(ServerSettings[Topic], LoginSettings):
    url: str
    protocol: Literal["5", "3.1.1"] = "5"
    timeout: float = Field(default=3.0, gt=0, le=3600)
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    x_key: Keys = Field(default=[""])
    d_key: Keys = Field(default=[""])
    setpoint_key: Keys = Field(default=[""])
    u_key: Keys = Field(default=[""])
    u_applied_key: Keys | None = None
    x_reports: Annotated[list[Literal["on_change", "periodic"]], AsList] = Field(default=["on_change"])
    time_key: str | None = Field(default=None, min_length=1)
    trust_retained: bool = False
    x_availability: Presence = Field(default=[])
    d_availability: Presence = Field(default=[])
    u_availability: Presence = Field(default=[])

    u_type: Annotated[list[Literal["number", "integer", "switch"]], AsList] = Field(default=["number"])
    payload_on: str = Field(default="ON", min_length=1)
    payload_off: str = Field(default="OFF", min_length=1)
    retain: bool = False
    will: bool | None = None

    name: str | None = None
    home_assistant: bool = False
    discovery_prefix: Topic = "homeassistant"

    @property
    def broker(self) -> tuple[str, int]:
        parts = urlparse(self.url)
        return parts.hostname or "", parts.port or _PORTS[parts.scheme]

    @property
    def encrypted(self) -> bool:
        return urlparse(self.url).scheme == "mqtts"

    def availability(self, signal: str) -> list[list[str]]:
        """The topics for each entry of "x", "d" or "u". A lone signal takes all that are given. Raises ConfigError."""
        key, count = f"{signal}_availability", len(getattr(self, signal))
        given: list[list[str]] = getattr(self, key)
        topics = [topic for group in given for topic in group]
        if topics and not count:
            raise ConfigError(f"bridge.{key}: is set, but bridge.{signal} has no topic")
        if shared := {*self.x, *self.d, *self.setpoint, *self.u, *self.readback}.intersection(topics):
            raise ConfigError(f"bridge.{key}: {quoted(min(shared))} is the topic of a signal; expected one of its own")
        return one_each(key, given if topics and count > 1 else [topics], count)

    def notes(self) -> list[str]:
        exposed = self.password_env and not self.encrypted and self.broker[0] not in ("localhost", "127.0.0.1", "::1")
        unheard = not self.u_availability and self.readback in ([], self.u)
        notes = {
            "bridge.url is not mqtts://, so the password crosses the network as it is": exposed,
            "without bridge.u_applied or bridge.u_availability, an actuator that is offline goes unnoticed": unheard,
        }
        return super().notes() + [note for note, found in notes.items() if found]

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        if urlparse(check_url(url, _PORTS)).path not in ("", "/"):
            raise ValueError("has a path; expected only the broker, with the topics in x and u")
        return url

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):  # All that Home Assistant allows in a discovery topic.
            raise ValueError(f"is {quoted(name)}; expected up to 64 of the characters A-Z, a-z, 0-9, _ and -")
        return name

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        on, off = (payloads.word(payloads.parse(text.encode())) for text in (self.payload_on, self.payload_off))
        faults = {
            "home_assistant needs name, which tells this loop from others": self.home_assistant and not self.name,
            "password_env needs user": self.password_env and self.user is None,
            "key_file needs cert_file": self.key_file and not self.cert_file,
            "ca_file and cert_file need a url that begins with mqtts://": (self.ca_file or self.cert_file)
            and not self.encrypted,
            "payload_on and payload_off must differ": on == off,
            "heartbeat is also the topic of a signal; expected one of its own": self.heartbeat
            in (*self.x, *self.d, *self.setpoint, *self.u, *self.readback),
        }
        for message, found in faults.items():
            if found:
                raise ValueError(message)
        return self
