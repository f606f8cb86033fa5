"""Modbus RTU, on a serial line. The loops of one bridge share the port."""

from functools import partial
from typing import Literal

import serial
from pydantic import Field

from dapctl_transport.bridge.adapters.modbus import FUNCTIONS, Modbus, ModbusSettings
from dapctl_transport.bridge.adapters.rtu_line import RtuLine, RtuUnit
from dapctl_transport.bridge.adapters.serial_port import open_port
from dapctl_transport.bridge.adapters.tcp import discard_on_close
from dapctl_transport.bridge.places import Wiring, port_name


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

    def check(self) -> None:
        super().check()
        settings, first = self.settings, self.sources[0]
        self.line = port_name(settings.port)
        agreed = {key: getattr(settings, key) for key in ("baud", "parity", "stop_bits", "echo")}
        self.wiring = Wiring(self.line, agreed)
        key = "modbus_rtu", self.line, *agreed.values()
        self._line = self.share(key, lambda: RtuLine(partial(_open, settings), echo=settings.echo))
        self.client = RtuUnit(self._line, self.seat, FUNCTIONS[f"read_{first.table}_registers"], first.address)
        self.name = f"Modbus unit {settings.unit} on {settings.port}"

    def open(self) -> None:
        self._line.join(self.seat)

    def close(self) -> None:
        self._line.leave(self.seat)


def _open(settings: RtuSettings) -> serial.Serial:
    port = open_port(
        settings.port,
        settings.baud,
        parity=settings.parity[0].upper(),
        stopbits=settings.stop_bits,
        timeout=0.01,
        write_timeout=settings.timeout,
    )
    discard_on_close(getattr(port, "_socket", None))
    return port
