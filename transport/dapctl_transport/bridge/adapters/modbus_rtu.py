"""Modbus RTU, on a serial line."""

from typing import Literal

import serial
from pydantic import Field

from dapctl_transport.bridge.adapters.modbus import FUNCTIONS, Modbus, ModbusSettings
from dapctl_transport.bridge.adapters.rtu_line import RtuUnit
from dapctl_transport.bridge.adapters.serial_port import open_port
from dapctl_transport.bridge.adapters.tcp import discard_on_close


class RtuSettings(ModbusSettings):
    port: str = Field(min_length=1)
    baud: int = Field(default=19_200, gt=0, lt=2**31)
    parity: Literal["even", "odd", "none"] = "even"
    stop_bits: Literal[1, 2] = 1
    echo: bool = False
    unit: int = Field(default=1, ge=1, le=247)
    """Unit 0 would be every device on the line at once."""


class ModbusRtu(Modbus[RtuSettings]):
    Settings = RtuSettings
    client: RtuUnit

    def check(self) -> None:
        super().check()
        settings, first = self.settings, self.sources[0]
        function = FUNCTIONS[f"read_{first.table}_registers"]
        self.client = RtuUnit(settings.unit, function, first.address, timeout=settings.timeout, echo=settings.echo)
        self.name = f"Modbus unit {settings.unit} on {settings.port}"
        self._port: serial.Serial | None = None

    def open(self) -> None:
        settings = self.settings
        self.client.port = self._port = open_port(
            settings.port,
            settings.baud,
            parity=settings.parity[0].upper(),
            stopbits=settings.stop_bits,
            timeout=0.01,
            write_timeout=settings.timeout,
        )
        discard_on_close(getattr(self._port, "_socket", None))

    def close(self) -> None:
        if self._port is not None:
            self._port.close()
