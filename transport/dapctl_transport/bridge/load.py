"""From the [bridge] table to an adapter, without touching the device."""

import importlib
import importlib.metadata
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dapctl.config import Config
from dapctl.config.plant import PlantConfig
from dapctl.errors import ConfigError, quoted, suggestion
from dapctl_transport.bridge.actuator import Actuator
from dapctl_transport.bridge.adapters.base import Custom, Device
from dapctl_transport.bridge.feeder import Feeder
from dapctl_transport.bridge.samples import Screen
from dapctl_transport.bridge.shared import Shared

ADAPTERS = {
    "serial": "serial_lines:SerialLines",
    "modbus": "modbus_tcp:ModbusTcp",
    "modbus_rtu": "modbus_rtu:ModbusRtu",
    "opcua": "opcua:OpcUa",
    "bacnet": "bacnet:Bacnet",
    "mqtt": "mqtt.device:Mqtt",
    "fmi": "fmi:Fmu",
    "gymnasium": "gym:Environment",
    "tclab": "heater_board:HeaterBoard",
}
"""Each name is also that of the extra which brings its library."""


@dataclass
class Setup:
    config: Config
    device: Device[Any]
    screen: Screen
    actuator: Actuator
    feeder: Feeder | None

    def reconfigure(self, plant: PlantConfig) -> None:
        """Raises ConfigError if the actuator must keep its old limits. All else has the new ones even then."""
        self.config = self.config.model_copy(update={"plant": plant})
        self.screen = Screen(self.device.settings, plant)
        if self.feeder:
            self.feeder.reconfigure(self.config)
        try:
            self.actuator.reconfigure(plant)
        finally:
            self.device.u_stop = self.actuator.stop_command()
            self.device.reconfigure(self.config)


def load_bridge(config: Config, folder: Path, shared: Shared | None = None) -> Setup:
    """Check [bridge] and build its parts. Relative paths count from `folder`. Raises ConfigError."""
    if config.bridge is None or "adapter" not in config.bridge:
        raise ConfigError(f"bridge.adapter: is required; expected one of {', '.join(ADAPTERS)}, or 'module:Class'")
    kind = _device_class(config.bridge["adapter"])
    device = kind(kind.Settings.parse(config.bridge, "bridge"), config, folder.absolute(), shared)
    if config.plant.period is None and device.clock == "bridge":
        raise ConfigError("plant.period: is required, as the bridge keeps the clock; expected the seconds of a tick")
    actuator = Actuator(device.settings, config.plant)
    actuator.use_types(device.u_types)
    device.u_stop = actuator.stop_command()
    device.reconfigure(config)
    schedule = device.settings.schedule
    feeder = Feeder(folder.absolute() / schedule, config, device) if schedule else None
    return Setup(config, device, Screen(device.settings, config.plant), actuator, feeder)


def _device_class(name: object) -> type[Device[Any]]:
    if isinstance(name, str) and ":" in name:
        return Custom
    if not isinstance(name, str) or name not in ADAPTERS:
        raise ConfigError(f"bridge.adapter: is {quoted(name)}; {suggestion(name, [*ADAPTERS, 'module:Class'])}")
    module, attribute = ADAPTERS[name].split(":")
    try:
        kind: type[Device[Any]] = getattr(importlib.import_module(f"{__package__}.adapters.{module}"), attribute)
    except ImportError as error:
        extra = name.replace("_", "-")
        message = f"bridge.adapter: {name!r} needs the extra dapctl[{extra}] ({error}). Install it with\n"
        raise ConfigError(f"{message}  {_install_command(extra)}") from None
    return kind


def _install_command(extra: str) -> str:
    """Names the libraries rather than dapctl, so that it works however dapctl was installed."""
    try:
        declared = [line.partition(";") for line in importlib.metadata.requires("dapctl") or []]
    except importlib.metadata.PackageNotFoundError:
        declared = []
    wanted = [package.strip() for package, _, marker in declared if extra in marker.replace('"', "'").split("'")]
    return shlex.join([sys.executable, "-m", "pip", "install", *(wanted or [f".[{extra}]"])])
