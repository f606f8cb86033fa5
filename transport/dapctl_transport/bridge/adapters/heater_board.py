"""The TCLab heater board, and its emulator."""

import random
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Annotated, Any, Literal

import tclab
from pydantic import Field

from dapctl.errors import ConfigError
from dapctl.loop.limits import Limits
from dapctl_transport.bridge.adapter import Reading
from dapctl_transport.bridge.adapters.base import Device
from dapctl_transport.bridge.number_types import DECIMAL
from dapctl_transport.bridge.places import Place
from dapctl_transport.bridge.settings import AsList, BridgeSettings

Sensors = Annotated[list[Literal["T1", "T2"]], AsList]


class BoardSettings(BridgeSettings):
    emulator: bool = False
    port: str = ""
    x: Sensors | None = None
    d: Sensors = Field(default=[])
    setpoint: Sensors = Field(default=[])
    u: Annotated[list[Literal["Q1", "Q2"]], AsList] | None = None


class _Board(tclab.TCLab):  # type: ignore[misc]
    def receive(self) -> str:
        """The library takes whatever has come when its timeout passes, so "23.5" could be read as "2"."""
        line: bytes = self.sp.readline()
        if not line.endswith(b"\n"):
            raise TimeoutError("no whole reply in time")
        return line.decode().strip()

    def check_step(self) -> None:
        """A late reply would shift all after it. The version is the one reply that cannot pass for a reading."""
        if self.send_and_receive("VER") != self.version or re.fullmatch(r"-?\d+\.\d+", self.version):
            raise ValueError("its replies are out of step")


class HeaterBoard(Device[BoardSettings]):
    Settings = BoardSettings

    def check(self) -> None:
        settings, plant = self.settings, self.plant
        if max(plant.states, plant.inputs) > 2:
            raise ConfigError("plant.states, plant.inputs: expected 1 or 2, as a TCLab has two sensors and two heaters")
        settings.check_counts(
            plant, *(key for key in ("x", "d", "setpoint", "u") if getattr(settings, key) is not None)
        )
        self._sensors = [*(settings.x or ["T1", "T2"][: plant.states]), *settings.d, *settings.setpoint]
        self._heaters = settings.u or ["Q1", "Q2"][: plant.inputs]
        self.simulated = settings.emulator
        if self.clock == "device" and not self.simulated:
            raise ConfigError("bridge.clock: a TCLab board has no clock of its own; expected 'bridge'")
        if not self.simulated:
            self.u_types = [DECIMAL] * plant.inputs
        self._step = self.step_size() if self.simulated else 0.0
        self._lab: Any = None
        if settings.u_stop is None:  # The library ends by switching the heaters off, so get there at the limited rate.
            off = Limits(plant).level(settings.vector("u_offset", plant))
            self.settings = settings.model_copy(update={"u_stop": off})

    def places(self) -> list[Place]:
        return [] if self.simulated else [("the TCLab library, which drives one board in a process",)]

    def open(self) -> None:
        self._ticks = 0
        if self.simulated:
            random.seed(self.config.learning.seed)  # The emulator draws its noise from the global generator.
            self._lab = tclab.TCLabModel(synced=False)
        else:
            with _connection():
                self._lab = _Board(port=self.settings.port)

    def read(self) -> Reading:
        if self.simulated:
            self._lab.update(self._ticks * self._step)
            self._ticks += 1
        with _connection():
            temperatures = [getattr(self._lab, name) for name in self._sensors]
            powers = [getattr(self._lab, name)() for name in self._heaters]
            if not self.simulated:
                self._lab.check_step()
        return self.reading(temperatures + powers, len(self.settings.setpoint))

    def write(self, u: list[float]) -> None:
        with _connection():
            for name, value in zip(self._heaters, u, strict=True):
                getattr(self._lab, name)(value)

    def close(self) -> None:
        lab, self._lab = self._lab, None
        if lab is not None:
            with suppress(OSError), _connection():
                lab.close()  # Switches both heaters off.
            if not self.simulated:
                lab.sp.close()
        # The library clears this flag only after a clean close, and refuses to connect while it is set.
        tclab.tclab._connected = False


@contextmanager
def _connection() -> Iterator[None]:
    """Replies carry no names, so after any failure only a new connection can tell which reply is which."""
    try:
        yield
    except Exception as error:  # RuntimeError, ValueError, OSError or termios.error, by where it happens.
        raise ConnectionError(f"TCLab: {error}") from None
