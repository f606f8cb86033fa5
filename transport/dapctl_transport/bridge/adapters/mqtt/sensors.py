"""One signal's messages, turned into a value at each tick. Times are seconds on the monotonic clock."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

from dapctl.errors import quoted
from dapctl_transport.bridge.adapters.mqtt import payloads
from dapctl_transport.bridge.adapters.mqtt.availability import Availability
from dapctl_transport.bridge.samples import NoValue


@dataclass
class Sensor:
    topic: str
    key: str
    stale_after: float = math.inf
    holds: bool = True
    """It reports on change, so silence means the same value. Otherwise silence means no reading."""
    required: bool = True
    """Not having heard from it is a fault."""
    trust_retained: bool = False
    time_key: str | None = None
    words: payloads.Words = field(default_factory=lambda: payloads.WORDS)
    bare_words: bool = False
    """One of the words counts even without the JSON around it."""
    availability: Availability = field(default_factory=Availability)

    news: int = 0
    """How many messages have come since the last `take`."""
    _value: float | None = None
    _heard = -math.inf
    _stamped: tuple[float, float] | None = None
    """The time in the last message that had one, and its value."""
    _has_been_away = False
    _passed_over: str | None = None

    @property
    def has_spoken(self) -> bool:
        return self._value is not None

    def hear(self, document: Any, retained: bool, now: float) -> None:
        """The broker marks a message as retained if it was published before we subscribed, maybe years before."""
        stamp = None
        try:
            stamp = self._stamp(document)
            value = self._number(document)
        except KeyError:  # Devices send messages with only some of their values.
            self._passed_over = f"its messages have no key {quoted(self.key)}"
            return
        except ValueError as error:
            value = NoValue(ValueError(f"{quoted(self.topic)} {error}"))
        if retained and stamp is None and not self.trust_retained:
            self._passed_over = "its retained message has an unknown age (see bridge.trust_retained)"
            return
        returning, self._has_been_away = self._has_been_away, False
        # From a cache, the broker's or a gateway's, comes what was said before. That is no sign of life.
        if stamp is None:
            if (retained or returning) and value == self._value:
                return
        elif self._stamped and ((stamp, value) == self._stamped or (retained and stamp < self._stamped[0])):
            return
        age = 0.0 if stamp is None else max(time.time() - stamp, 0.0)
        self._stamped = None if stamp is None else (stamp, value)
        self._value, self._heard, self._passed_over = value, now - age, None
        self.news += 1

    def hear_availability(self, topic: str, document: Any) -> None:
        self._has_been_away |= self.availability.hear(topic, document)

    def take(self, now: float) -> float | None:
        news, self.news = self.news, 0
        if why := self.availability.why_absent:
            return NoValue(ValueError(why))
        if self._value is None:
            return NoValue(ValueError(self.why_silent())) if self.required else None
        if not isinstance(self._value, NoValue) and (age := now - self._heard) > self.stale_after:
            return NoValue(ValueError(f"{quoted(self.topic)} is {age:,.0f} s old (see bridge.stale_after)"))
        return self._value if news or self.holds or isinstance(self._value, NoValue) else None

    def replace(self, value: float | None) -> None:
        """What it has said no longer holds, and will not if it is merely repeated."""
        self._value, self.news = value, 0

    def forget(self) -> None:
        """Messages may have been missed, so a repetition is welcome."""
        self._value = self._stamped = None

    def why_silent(self) -> str:
        why = self.availability.why_absent or self._passed_over
        return f"no reading yet on {quoted(self.topic)}" + (f": {why}" if why else "")

    def _number(self, document: Any) -> float:
        if isinstance(document, dict | list):
            return payloads.number(payloads.find(document, self.key), self.words)
        value = payloads.number(document, self.words)
        if self.key and not (self.bare_words and payloads.word(document) in self.words):
            raise ValueError(f"holds no JSON object with the key {quoted(self.key)}")
        return value

    def _stamp(self, document: Any) -> float | None:
        try:
            stamp = payloads.find(document, self.time_key) if self.time_key else None
        except KeyError:
            return None
        return None if stamp is None else payloads.moment(stamp)
