"""Modbus TCP. The loops of one bridge share one connection to a device or a gateway."""

import select

from pydantic import Field
from pymodbus.client import ModbusTcpClient
from pymodbus.client.mixin import ModbusClientMixin
from pymodbus.constants import ExcCodes
from pymodbus.pdu import ModbusPDU

from dapctl_transport.bridge.adapters.line import Line
from dapctl_transport.bridge.adapters.modbus import READS, Modbus, ModbusSettings
from dapctl_transport.bridge.adapters.tcp import discard_on_close
from dapctl_transport.bridge.adapters.turns import Seat, Turn
from dapctl_transport.bridge.places import host_name

LOOK_SECONDS = 0.01


class TcpSettings(ModbusSettings):
    host: str = Field(min_length=1)
    port: int = Field(default=502, ge=1, le=65_535)


class _Connection(ModbusTcpClient):
    turn: Turn

    def recv(self, size: int | None) -> bytes:
        while self.socket:
            last_look = self.turn.is_over()
            if select.select([self.socket], [], [], 0 if last_look else LOOK_SECONDS)[0]:
                break
            if last_look:
                raise _Unanswered
        return super().recv(size)


class _Unanswered(Exception):
    """The library would take a TimeoutError for its own, and put another error in its place."""


class Gateway(Line[_Connection]):
    def __init__(self, host: str, port: int) -> None:
        super().__init__(queues=True)
        self._host, self._port = host, port

    def _connect(self, timeout: float) -> _Connection:
        connection = _Connection(self._host, port=self._port, timeout=timeout, retries=0)
        if not connection.connect():  # type: ignore[no-untyped-call]
            raise ConnectionError("cannot connect")
        discard_on_close(connection.socket)
        return connection

    def _survives_silence(self, connection: _Connection) -> bool:
        return False


class TcpUnit(ModbusClientMixin[ModbusPDU]):
    """The library's requests, for one loop."""

    def __init__(self, gateway: Gateway, seat: Seat) -> None:
        self._gateway, self._seat = gateway, seat

    def execute(self, no_response_expected: bool, request: ModbusPDU) -> ModbusPDU:
        with self._gateway.request(self._seat, writes=request.function_code not in READS) as (connection, turn):
            connection.turn = turn
            try:
                reply = connection.execute(no_response_expected, request)
            except _Unanswered:
                raise turn.silence() from None
            turn.missed = reply.isError() and reply.exception_code == ExcCodes.GATEWAY_NO_RESPONSE
            return reply


class ModbusTcp(Modbus[TcpSettings]):
    Settings = TcpSettings

    def check(self) -> None:
        super().check()
        settings = self.settings
        self.line = host_name(settings.host, settings.port)
        self._gateway = self.share(("modbus", self.line), lambda: Gateway(settings.host, settings.port))
        self.client = TcpUnit(self._gateway, self.seat)
        self.name = f"Modbus unit {settings.unit} at {settings.host}:{settings.port}"

    def open(self) -> None:
        try:
            self._gateway.join(self.seat)
        except ConnectionError:
            raise ConnectionError(f"cannot connect to {self.name}") from None

    def close(self) -> None:
        self._gateway.leave(self.seat)
