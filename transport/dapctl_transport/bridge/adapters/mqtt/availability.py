"""Whether a device is there, by the topics on which it, or its gateway, says so."""

from collections.abc import Sequence
from typing import Any

from dapctl.errors import quoted
from dapctl_transport.bridge.adapters.mqtt import payloads

_PRESENT = "online", "true", 1.0
_ABSENT = "offline", "false", 0.0


class Availability:
    """All of its topics must say that it is. Retained messages count, as the broker's will keeps them true."""

    def __init__(self, topics: Sequence[str] = ()) -> None:
        self.topics = topics
        self._absences = {topic: f"nothing has been heard on {quoted(topic)}" for topic in topics}
        self._lapse: str | None = None

    @property
    def why_absent(self) -> str | None:
        return next(iter(self._absences.values()), None)

    def hear(self, topic: str, document: Any) -> bool:
        """Whether this message says that the device is gone."""
        if topic not in self.topics:
            return False
        state = document.get("state", document) if isinstance(document, dict) else document
        if (said := payloads.word(state)) in _PRESENT:
            self._absences.pop(topic, None)
            return False
        expected = "" if said in _ABSENT else "; expected online or offline"
        self._absences[topic] = self._lapse = f"{quoted(topic)} says {payloads.shown(state)}{expected}"
        return True

    def take(self) -> str | None:
        """Why the device is absent, or has been at any time since the last call."""
        lapse, self._lapse = self._lapse, self.why_absent
        return self.why_absent or lapse
