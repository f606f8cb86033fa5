"""Modbus TCP: floats in all four orders, and integers."""

import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Literal, NamedTuple

from pydantic import Field
from pymodbus.client import ModbusTcpClient
from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from dapctl.errors import ConfigError
from dapctl_transport.bridge.adapters.polled import Polled, PolledSettings, silence
from dapctl_transport.bridge.settings import AsList

LONGEST_REQUEST = 123
"""Registers in one write; a read may have two more."""

NumberType = Literal["float32", "float64", "int16", "uint16", "int32", "uint32"]
Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]
Table = Literal["holding", "input"]

_FORMATS = {"float32": ">f", "float64": ">d", "int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I"}
_REFUSALS = {code.value: code.name.lower().replace("_", " ") for code in ExcCodes}


class ModbusSettings(PolledSettings[Annotated[int, Field(ge=0, le=65_535)]]):  # type: ignore[misc,unused-ignore]
    host: str = Field(min_length=1)
    port: int = Field(default=502, ge=1, le=65_535)
    unit: int = Field(default=1, ge=0, le=255)
    order: Order = "ABCD"
    x_type: Annotated[list[NumberType], AsList] = Field(default=["float32"])
    u_type: Annotated[list[NumberType], AsList] = Field(default=["float32"])
    x_table: Table = "holding"
    u_applied_table: Table = "holding"


class Point(NamedTuple):
    """One number on the device."""

    table: Table
    address: int
    type: NumberType

    @property
    def end(self) -> int:
        return self.address + struct.calcsize(_FORMATS[self.type]) // 2


def decode(registers: Sequence[int], number_type: NumberType, order: Order) -> float:
    data = struct.pack(f">{len(registers)}H", *_reordered(registers, order))
    return float(struct.unpack(_FORMATS[number_type], data)[0])


def encode(value: float, number_type: NumberType, order: Order) -> list[int]:
    data = struct.pack(_FORMATS[number_type], int(value) if "int" in number_type else value)
    return _reordered(struct.unpack(f">{len(data) // 2}H", data), order)


def _reordered(registers: Sequence[int], order: Order) -> list[int]:
    """Between ABCD and `order`, either way. The protocol itself fixes the order of a lone register."""
    if order in ("BADC", "DCBA") and len(registers) > 1:
        registers = [(word & 0xFF) << 8 | word >> 8 for word in registers]
    return list(reversed(registers) if order in ("CDAB", "DCBA") else registers)


def _blocks(points: Sequence[Point]) -> Iterator[list[Point]]:
    """Neighbours share a request, and so an instant. Gaps are not spanned: a device may refuse their addresses."""
    block: list[Point] = []
    for point in sorted(set(points)):
        joins = block and (point.table, point.address) == (block[-1].table, block[-1].end)
        if block and not (joins and point.end - block[0].address <= LONGEST_REQUEST):
            yield block
            block = []
        block.append(point)
    yield block


class Modbus(Polled[ModbusSettings]):
    Settings = ModbusSettings

    def check(self) -> None:
        super().check()
        settings = self.settings
        self._commands = self._points("u", settings.u, "holding")
        table = "holding" if settings.u_applied is None else settings.u_applied_table
        readback = self._points("u_applied", settings.readback, table) if settings.readback else []
        self._signals = self._points("x", settings.x, settings.x_table) + readback
        self.u_types = [point.type for point in self._commands]
        silence("pymodbus")
        # A retry would resend an action that is old by then; the next tick is the retry.
        self._client = ModbusTcpClient(settings.host, port=settings.port, timeout=settings.timeout, retries=0)
        self._name = f"Modbus unit {settings.unit} at {settings.host}:{settings.port}"

    def open(self) -> None:
        if not self._client.connect():  # type: ignore[no-untyped-call]
            raise ConnectionError(f"cannot connect to {self._name}")

    def read_counter(self) -> float:
        assert self.settings.counter is not None
        return self._read([Point(self.settings.x_table, self.settings.counter, "uint16")])[0]

    def read_signals(self, first: int) -> list[float]:
        return self._read(self._signals[first:])

    def write(self, u: list[float]) -> None:
        values = dict(zip(self._commands, u, strict=True))
        for block in _blocks(self._commands):
            words = [word for point in block for word in encode(values[point], point.type, self.settings.order)]
            reply = self._ask(self._client.write_registers, block[0].address, values=words)
            if (reply.address, reply.count) != (block[0].address, len(words)):
                raise ConnectionError(f"{self._name} confirmed {reply.count} of {len(words)} registers")

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _points(self, key: str, addresses: list[int], table: Table) -> list[Point]:
        type_key = f"{key[0]}_type"
        types = getattr(self.settings, type_key)
        if len(types) == 1:
            types = types * len(addresses)
        else:
            self.settings.check_counts(self.plant, type_key)
        points = [Point(table, address, name) for address, name in zip(addresses, types, strict=True)]
        for point in points:
            if point.end > 65_536 or any(point.address < other < point.end for other in addresses):
                last = point.end - 1
                message = f"a {point.type} at {point.address} reaches to register {last}, which is not free for it"
                raise ConfigError(f"bridge.{key}: {message}; check bridge.{type_key}")
        return points

    def _read(self, points: list[Point]) -> list[float]:
        values = {}
        for block in _blocks(points):
            start, count = block[0].address, block[-1].end - block[0].address
            holding = block[0].table == "holding"
            request = self._client.read_holding_registers if holding else self._client.read_input_registers
            words = self._ask(request, start, count=count).registers
            if len(words) != count:
                raise ValueError(f"{self._name} sent {len(words)} of the {count} registers from {start}")
            for point in block:
                ours = words[point.address - start : point.end - start]
                values[point] = decode(ours, point.type, self.settings.order)
        return [values[point] for point in points]

    def _ask(self, request: Callable[..., ModbusPDU], address: int, **arguments: object) -> ModbusPDU:
        try:
            reply = request(address, device_id=self.settings.unit, **arguments)
        except ModbusException as error:
            # The bridge now drops the connection, and with it any reply that is still on its way.
            raise ConnectionError(f"no usable reply from {self._name}: {error}") from None
        if not reply.isError():  # The library returns a refusal rather than raise it.
            return reply
        code = reply.exception_code
        message = f"{self._name} refused {request.__name__} at {address}: {_REFUSALS.get(code, code)}"
        if code in (ExcCodes.ILLEGAL_FUNCTION, ExcCodes.ILLEGAL_ADDRESS):
            raise ConfigError(f"{message}; addresses count from 0, so register 40001 is address 0")
        raise ValueError(message)
