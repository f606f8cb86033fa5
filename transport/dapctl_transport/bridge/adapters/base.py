"""What the bridge knows about an adapter beyond the public interface, and users' adapters in that form."""

import importlib
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import ClassVar, Generic, TypeVar

from dapctl.config import Config
from dapctl.config.signals import Signal
from dapctl.errors import ConfigError, quoted
from dapctl_transport.bridge.adapter import Adapter, Reading
from dapctl_transport.bridge.disobedience import Disobedience, Report
from dapctl_transport.bridge.panel import Panel
from dapctl_transport.bridge.places import Place, Wiring
from dapctl_transport.bridge.settings import BridgeSettings, Clock, CustomSettings
from dapctl_transport.bridge.shared import Shared

S = TypeVar("S", bound=BridgeSettings)
T = TypeVar("T")

_WORKING_DIRECTORY = threading.Lock()


@contextmanager
def working_in(folder: Path) -> Iterator[None]:
    """For a library that needs, or changes, the working directory. All the loops of a bridge have the same one."""
    with _WORKING_DIRECTORY, chdir(folder):
        yield


class UnknownAddress(ConfigError):
    """The device has nothing at an address. Either that is mistyped, or the device is still starting."""


class Refused(ValueError):
    """Every input was tried, and these did not take their command."""

    def __init__(self, causes: Mapping[int, ValueError]) -> None:
        super().__init__("; ".join(f"u[{i}]: {cause}" for i, cause in causes.items()))
        self.causes = causes

    def naming(self, inputs: Sequence[Signal]) -> str:
        return "; ".join(f"{inputs[i].name}: {cause}" for i, cause in self.causes.items())

    @classmethod
    def check(cls, outcomes: Sequence[ValueError | None]) -> None:
        if causes := {i: cause for i, cause in enumerate(outcomes) if cause is not None}:
            raise cls(causes)


class Device(Adapter, Generic[S]):
    Settings: ClassVar[type[BridgeSettings]]
    simulated = False
    """Time passes only in `read`, by one period: the plant can wait, misses no tick and needs no ramp at a stop."""
    exclusive = False
    """While this bridge is connected, no second one can be."""
    listens = False
    """Readings come when they will, so the connection is looked after between ticks too."""
    hands_back = False
    """After `release` the equipment's own control takes over, so a stop need not go to rest."""
    has_heartbeat = False
    panel: Panel | None = None
    wiring: Wiring | None = None

    def __init__(self, settings: S, config: Config, folder: Path, shared: Shared | None) -> None:
        """`shared` is None for a bridge of one file."""
        self.settings, self.config, self.plant, self.folder = settings, config, config.plant, folder
        self.shared = shared
        self.u_types = ["float64"] * config.plant.inputs
        """The number type that carries each input. `open` may change them."""
        self.u_stop: list[float] = []
        """The command for a stop, in the device's units. It is known by the time of `reconfigure`."""
        self.stopped: set[int] = set()
        """The inputs that may have got `u_stop` while the connection was lost. The bridge takes them after `open`."""
        self.results: list[tuple[str, Mapping[str, object]]] = []
        """Events for the log, with their fields. The bridge takes them after each `read`."""
        self.check()

    @property
    def clock(self) -> Clock:
        return self.settings.clock or ("device" if self.simulated else "bridge")

    @property
    def claim_lasts(self) -> bool:
        """A lost connection does not make `release` needless."""
        return self.hands_back

    @property
    def open_files(self) -> int:
        """The most that it holds at once, beside those of a shared connection."""
        return 5

    def places(self) -> list[Place]:
        """All that it writes to or occupies, and so no other loop may."""
        return []

    def share(self, key: Hashable, make: Callable[[], T]) -> T:
        return make() if self.shared is None else self.shared.get(key, make)

    def check(self) -> None:
        """Check the settings against the plant, and prepare all that needs no device."""

    def reconfigure(self, config: Config) -> None:
        """Before the first `open`, and whenever [plant] has been edited, and `u_stop` with it. Touch no device."""
        self.config, self.plant = config, config.plant

    def probe(self) -> None:
        """At first contact, after `open`: raise unless the device answers and has what the settings name."""

    def listen(self) -> None:
        """Between ticks, if the device `listens`: raise OSError if the connection is lost."""

    def acknowledge(self, u: list[float]) -> None:
        """Stands in for `write` while the bridge must leave the actuator alone. u is what it is doing."""

    def beat(self, count: int) -> None:
        """Write the heartbeat, if the device `has_heartbeat`."""

    def wind_down(self) -> None:
        """The writes that follow are those of the stop."""

    def release(self) -> None:
        """Give up whatever claim on the actuator `write` has made."""

    def why_silent(self) -> str:
        return "the device has sent no new reading"

    def step_size(self) -> float:
        if self.plant.period is None:
            raise ConfigError("plant.period: is required by this adapter; expected the simulated seconds of a tick")
        return self.plant.period

    def reading(
        self,
        values: Sequence[float | None],
        setpoints: int,
        skipped: int = 0,
        disobedience: Mapping[int, Disobedience] | None = None,
    ) -> Reading:
        """From one row of values: x, then d, then this many setpoints, then the applied action if there is more."""
        states = self.plant.states
        measured = states + self.plant.disturbances
        setpoint, applied = values[measured : measured + setpoints], values[measured + setpoints :]
        return Report(
            values[:states],
            d=values[states:measured],
            setpoint=setpoint or None,
            u_applied=applied or None,
            skipped=skipped,
            disobedience=disobedience or {},
        )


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
