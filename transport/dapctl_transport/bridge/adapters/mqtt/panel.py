"""The loop's own topics, under dapctl/NAME: whether it is online, its state, and orders for it."""

import json
from collections import deque
from collections.abc import Callable
from typing import Any

from dapctl.config import Config
from dapctl.errors import quoted
from dapctl_transport.bridge.adapters.mqtt import home_assistant, payloads
from dapctl_transport.bridge.adapters.mqtt.connection import Message
from dapctl_transport.bridge.adapters.mqtt.settings import MqttSettings
from dapctl_transport.bridge.adapters.mqtt.topics import MODES, Topics
from dapctl_transport.bridge.panel import Order, Overview, SetMode, SetSetpoint
from dapctl_transport.watch.verdict import Verdict, verdict

LONGEST_HEALTH = 255
"""The longest state that Home Assistant takes."""
MOST_ORDERS = 64


class MqttPanel:
    """`hear` runs in the connection's thread, and only takes notes."""

    def __init__(self, settings: MqttSettings, config: Config) -> None:
        plant = config.plant
        self._own = own = Topics(f"dapctl/{settings.name}")
        self._settings = settings
        # A setpoint that is read from the device would be put back at the next tick.
        self._steerable = {} if settings.setpoint else {own.setpoint(i): i for i in range(plant.states)}
        self._birth = f"{settings.discovery_prefix}/status" if settings.home_assistant else None
        self.will = Message(own.availability, "offline", retain=True)
        self.topics = [own.availability, own.mode, *self._steerable, *([self._birth] if self._birth else [])]
        self._orders: deque[Order | ValueError] = deque(maxlen=MOST_ORDERS)
        self._post: Callable[[Message], None] = lambda _: None
        self._shown: str | None = None
        self.reconfigure(config)
        self._forgotten = False

    def reconfigure(self, config: Config) -> None:
        settings, own = self._settings, self._own
        self._ranges = list(zip(config.plant.x_min, config.plant.x_max, strict=True))
        entities = home_assistant.discovery(settings, config, own) if settings.home_assistant else []
        self._greeting = [*entities, Message(own.availability, "online", retain=True)]
        self._forgotten = True

    def appear(self, post: Callable[[Message], None]) -> None:
        self._post, self._forgotten = post, True

    def hear(self, topic: str, document: Any, retained: bool) -> None:
        if retained or document == "":  # An old order must not be obeyed again at each connection.
            return
        # Home Assistant has restarted; or the will of an earlier connection has come late.
        if (topic, document) in ((self._birth, "online"), (self._own.availability, "offline")):
            self._forgotten = True
        elif topic == self._own.mode or topic in self._steerable:
            try:
                self._orders.append(self._order(topic, document))
            except ValueError as error:
                self._orders.append(ValueError(f"{quoted(topic)} {error}"))

    def orders(self) -> list[Order | ValueError]:
        return [self._orders.popleft() for _ in range(len(self._orders))]

    def show(self, overview: Overview) -> None:
        mode = overview.mode
        state: dict[str, object] = {
            "mode": mode and ("manual" if mode == "manual" else "auto"),
            "activity": mode or "unknown",
            "setpoint": [None] * len(self._ranges) if overview.setpoint is None else overview.setpoint,
            "u": overview.u,
            "problem": bool(overview.problems),
            "health": "; ".join(overview.problems)[:LONGEST_HEALTH] or "ok",
            "verdict": _verdict(overview.verdict or verdict("the daemon does not answer")),
        }
        text, forgotten, self._forgotten = json.dumps(state), self._forgotten, False
        if forgotten or text != self._shown:
            self._shown = text
            self._post(Message(self._own.state, text, retain=True))
        for message in self._greeting if forgotten else ():
            self._post(message)

    def _order(self, topic: str, document: Any) -> Order:
        if topic == self._own.mode:
            if document not in MODES:
                raise ValueError(f"says {quoted(document)}; expected {' or '.join(MODES)}")
            return SetMode(document)
        if isinstance(document, bool | dict | list):
            raise ValueError(f"says {quoted(document)}; expected a bare number")
        index, value = self._steerable[topic], payloads.number(document, words={})
        low, high = self._ranges[index]
        if not low <= value <= high:
            raise ValueError(f"says {value:g}; expected it within plant.x_min and plant.x_max")
        return SetSetpoint(index, value)


def _verdict(found: Verdict) -> dict[str, object]:
    """Of the worst problem."""
    why, remedy = (found.problems[0].why, found.problems[0].remedy) if found.problems else ("", "")
    return {
        "label": found.label,
        "severity": found.severity,
        "finding": found.headline,
        "likely_cause": why,
        "remedy": remedy,
        "performance": None if found.performance is None else round(100 * found.performance),
    }
