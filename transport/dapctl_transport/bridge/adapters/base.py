"""What the bridge knows about an adapter beyond the public interface, and users' adapters in that form."""

import importlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar, Generic, TypeVar

from dapctl.config import Config
from dapctl.errors import ConfigError, quoted
from dapctl_transport.bridge.adapter import Adapter, Reading
from dapctl_transport.bridge.settings import BridgeSettings, Clock, CustomSettings

S = TypeVar("S", bound=BridgeSettings)


class SensorFault(ValueError):
    """x cannot be read, but the actuator can, so the way to rest starts from where it really is."""

    def __init__(self, cause: ValueError, u_applied: Sequence[float]) -> None:
        super().__init__(cause)
        self.u_applied = u_applied


class Device(Adapter, Generic[S]):
    Settings: ClassVar[type[BridgeSettings]]
    simulated = False
    """Time passes only in `read`, by one period: the plant can wait, misses no tick and needs no ramp at a stop."""
    exclusive = False
    """While this bridge is connected, no second one can be."""

    def __init__(self, settings: S, config: Config, folder: Path) -> None:
        self.settings, self.config, self.plant, self.folder = settings, config, config.plant, folder
        self.u_types = ["float64"] * config.plant.inputs
        """The numpy type that carries each input. `open` may change them."""
        self.check()

    @property
    def clock(self) -> Clock:
        return self.settings.clock or ("device" if self.simulated else "bridge")

    def check(self) -> None:
        """Check the settings against the plant, and prepare all that needs no device."""

    def acknowledge(self, u: list[float]) -> None:
        """Stands in for `write` while the bridge must leave the actuator alone. u is what it is doing."""

    def why_silent(self) -> str:
        return "the device has sent no new reading"

    def step_size(self) -> float:
        if self.plant.period is None:
            raise ConfigError("plant.period: is required by this adapter; expected the simulated seconds of a tick")
        return self.plant.period


class Custom(Device[CustomSettings]):
    """A user's `module:Class`. The module may lie beside the configuration file."""

    Settings = CustomSettings

    def check(self) -> None:
        name = self.settings.adapter
        module, _, attribute = name.partition(":")
        if str(self.folder) not in sys.path:
            sys.path.insert(0, str(self.folder))
        try:
            kind = getattr(importlib.import_module(module), attribute)
            if not (isinstance(kind, type) and issubclass(kind, Adapter)):
                raise TypeError("expected a subclass of dapctl_transport.bridge.Adapter")
            self._adapter = kind(self.settings.options)
        except Exception as error:  # The user's code runs here.
            raise ConfigError(f"bridge.adapter: cannot load {quoted(name)}: {type(error).__name__}: {error}") from None

    def open(self) -> None:
        self._adapter.open()

    def read(self) -> Reading | None:
        return self._adapter.read()

    def write(self, u: list[float]) -> None:
        self._adapter.write(u)

    def close(self) -> None:
        self._adapter.close()
