"""One input's commands, on a connection whose will is the command for a stop."""

import hashlib
import math
import time
from collections.abc import Callable
from contextlib import suppress

from dapctl.config.plant import PlantConfig
from dapctl.errors import ConfigError
from dapctl_transport.bridge.adapters.mqtt import payloads
from dapctl_transport.bridge.adapters.mqtt.connection import Connection, Message, Will
from dapctl_transport.bridge.adapters.mqtt.hub import Tap
from dapctl_transport.bridge.adapters.mqtt.settings import MqttSettings
from dapctl_transport.bridge.number_types import decimal_text
from dapctl_transport.bridge.settings import one_each


class Loan:
    """Another's connection, in place of one that would have no will. It is not the driver's to end."""

    resumed = False

    def __init__(self, connection: Connection | Tap) -> None:
        self.check, self.send = connection.check, connection.send

    def leave(self) -> None:
        pass

    def abort(self) -> None:
        pass


Channel = Connection | Loan


class Driver:
    """It claims the actuator from its first command until `withdraw`, through any number of connections."""

    def __init__(
        self, settings: MqttSettings, i: int, identity: str, connect: Callable[[str, Will | None], Channel]
    ) -> None:
        self._settings, self._i, self._identity, self._connect = settings, i, identity, connect
        inputs = len(settings.u)
        self.place = settings.u[i], one_each("u_key", settings.u_key, inputs)[i]
        self._switch = one_each("u_type", settings.u_type, inputs)[i] == "switch"
        self.value: float | None = None
        """The last command, while there is a claim."""
        self._changed_at, self._repeats = -math.inf, 0
        self._connection: Channel | None = None
        self._armed: Will | None = None
        """What the broker was last given, and may hold even now."""
        self._lost_at = -math.inf

    def configure(self, plant: PlantConfig, stop: float) -> None:
        i, settings = self._i, self._settings
        self._stop = stop
        # A will is one jump, so by default an input with a rate limit has none.
        self.has_will = plant.u_rate[i] == math.inf if settings.will is None else settings.will
        self._dwell = plant.u_dwell[i] if plant.switched_levels[i] and plant.u_dwell[i] > 1 else 0
        self._delay = math.ceil(self._dwell * (plant.period or 0)) if self.has_will and settings.protocol == "5" else 0

    @property
    def has_claim(self) -> bool:
        """A delayed will may also be left from an earlier bridge."""
        return self.value is not None or self._delay > 0

    def resume(self) -> bool:
        """Take up the claim after a lost connection. Whether the will may have moved the actuator meanwhile."""
        if self.value is None:
            return False
        will, now, resumed = self._armed, time.monotonic(), False
        with suppress(ConfigError):  # The broker refuses this input, as its next command will show.
            resumed = self._arm().resumed
        if will is None or self.value == self._stop or now - self._changed_at < will.delay:
            return False
        if resumed and now - self._lost_at < will.delay:
            return False
        self.value = self._stop
        return True

    def tend(self) -> None:
        """Raises OSError if the connection is lost."""
        if self._connection is not None:
            self._arm()

    def send(self, value: float) -> ValueError | None:
        """Returns the broker's refusal, if there is one."""
        self._repeats += 1
        if value != self.value:
            self.value, self._changed_at, self._repeats = value, time.monotonic(), 0
        return self._arm().send(self._command(value))

    def withdraw(self) -> None:
        """Raises OSError."""
        if self._delay:
            with suppress(ConfigError):  # A user who may only watch can have left no will either.
                self._arm()
        self._leave()
        self.value = None

    def abort(self) -> None:
        """No goodbye is said, so the broker keeps the will."""
        connection, self._connection = self._connection, None
        if connection is not None:
            self._lost_at = time.monotonic()
            connection.abort()

    def _arm(self) -> Channel:
        """A will cannot be changed but by another connection."""
        will = self._will()
        if self._connection is not None:
            self._connection.check()
            if will != self._armed:
                self._leave()
        if self._connection is None:
            self._connection, self._armed = self._open(will), will
        return self._connection

    def _leave(self) -> None:
        if self._connection is not None:
            self._connection.check()
            self._connection.leave()
        self._connection = self._armed = None

    def _will(self) -> Will | None:
        """It never cuts a relay's stay short. If the broker cannot delay it by a dwell, it is given only after one."""
        staying = self.value != self._stop and self._repeats < self._dwell
        if not self.has_will or (staying and not self._delay and not self._settings.will):
            return None
        return Will(self._command(self._stop), self._delay)

    def _open(self, will: Will | None) -> Channel:
        """Only a client of the same name can call off a delayed will, so then the name is the actuator's own."""
        lasting = "dapctl" + hashlib.blake2s(ascii(self.place).encode(), digest_size=8).hexdigest()
        return self._connect(lasting if self._delay else f"{self._identity}u{self._i}", will)

    def _command(self, value: float) -> Message:
        settings, (topic, key) = self._settings, self.place
        text = (settings.payload_on if value else settings.payload_off) if self._switch else decimal_text(value)
        return Message(topic, payloads.wrapped(text, key, self._switch), settings.retain)
