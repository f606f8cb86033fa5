"""Modbus TCP."""

from pydantic import Field
from pymodbus.client import ModbusTcpClient

from dapctl_transport.bridge.adapters.modbus import Modbus, ModbusSettings
from dapctl_transport.bridge.adapters.tcp import discard_on_close


class TcpSettings(ModbusSettings):
    host: str = Field(min_length=1)
    port: int = Field(default=502, ge=1, le=65_535)


class ModbusTcp(Modbus[TcpSettings]):
    Settings = TcpSettings
    client: ModbusTcpClient

    def check(self) -> None:
        super().check()
        settings = self.settings
        self.client = ModbusTcpClient(settings.host, port=settings.port, timeout=settings.timeout, retries=0)
        self.name = f"Modbus unit {settings.unit} at {settings.host}:{settings.port}"

    def open(self) -> None:
        if not self.client.connect():  # type: ignore[no-untyped-call]
            raise ConnectionError(f"cannot connect to {self.name}")
        discard_on_close(self.client.socket)

    def close(self) -> None:
        """With the connection goes any reply that is still on its way."""
        self.client.close()  # type: ignore[no-untyped-call]
