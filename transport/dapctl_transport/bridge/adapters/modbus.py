"""Modbus, on any line: floats in all four orders, and integers."""

import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Literal, NamedTuple, TypeVar

from pydantic import Field
from pymodbus.client.mixin import ModbusClientMixin
from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from dapctl.config import Config
from dapctl.errors import ConfigError
from dapctl_transport.bridge.adapters.base import UnknownAddress
from dapctl_transport.bridge.adapters.polled import Polled, PolledSettings, silence
from dapctl_transport.bridge.adapters.turns import Seat
from dapctl_transport.bridge.places import Place
from dapctl_transport.bridge.samples import NoValue
from dapctl_transport.bridge.settings import AsList, one_each

LONGEST_REQUEST = 123
"""Registers in one write; a read may have two more."""

NumberType = Literal["float32", "float64", "int16", "uint16", "int32", "uint32"]
Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]
Table = Literal["holding", "input"]

_FORMATS = {"float32": ">f", "float64": ">d", "int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I"}
FUNCTIONS = {"read_holding_registers": 3, "read_input_registers": 4, "write_register": 6, "write_registers": 16}
READS = 3, 4
_REFUSALS = {code.value: code.name.lower().replace("_", " ") for code in ExcCodes}


class ModbusSettings(PolledSettings[Annotated[int, Field(ge=0, le=65_535)]]):  # type: ignore[misc,unused-ignore]
    unit: int = Field(default=1, ge=0, le=255)
    order: Order = "ABCD"
    x_type: Annotated[list[NumberType], AsList] = Field(default=["float32"])
    d_type: Annotated[list[NumberType], AsList] | None = None
    setpoint_type: Annotated[list[NumberType], AsList] | None = None
    u_type: Annotated[list[NumberType], AsList] = Field(default=["float32"])
    x_table: Table = "holding"
    d_table: Table | None = None
    u_applied_table: Table = "holding"
    write_function: Literal[6, 16] | None = None


S = TypeVar("S", bound=ModbusSettings)
T = TypeVar("T")


class UnknownFunction(ConfigError):
    """The device lacks the Modbus function that was used."""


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


def _by_blocks(points: Sequence[Point], request: Callable[[list[Point]], Sequence[T]]) -> list[T | ValueError]:
    """The outcome for each point. A device refuses a whole block for one bad member, so then each is tried alone."""
    outcomes: dict[Point, T | ValueError] = {}
    blocks = list(_blocks(points))
    while blocks:
        block = blocks.pop(0)
        try:
            outcomes.update(zip(block, request(block), strict=True))
        except ValueError as refusal:
            outcomes[block[0]] = refusal
            blocks += [[point] for point in block] if len(block) > 1 else []
    return [outcomes[point] for point in points]


class Modbus(Polled[S, Point]):
    """A subclass makes the client. It must not retry, as that would resend an action which is old by then."""

    client: ModbusClientMixin[ModbusPDU]
    name: str
    line: str
    """The serial port, or the host and port."""

    @property
    def open_files(self) -> int:
        return 1

    def places(self) -> list[Place]:
        registers = (address for point in self.commands + self.heartbeat for address in range(point.address, point.end))
        return [(self.line, f"unit {self.settings.unit}", f"register {address}") for address in registers]

    def reconfigure(self, config: Config) -> None:
        super().reconfigure(config)
        self.seat.period = config.plant.period or 1.0

    def wind_down(self) -> None:
        self.seat.stopping = True

    def check(self) -> None:
        super().check()
        self.seat = Seat(self.settings.unit, self.settings.timeout)
        self.u_types = [point.type for point in self.commands]
        self._function = self.settings.write_function or 16
        if self._function == 6:
            _check_single(self.commands)
        written = self.commands + self.heartbeat
        if any(one.address < other.address < one.end for one in written for other in written):
            raise ConfigError("bridge.heartbeat: lies within the registers of a command; expected one of its own")
        silence("pymodbus")

    def locate(self, key: str, addresses: list[int]) -> list[Point]:
        settings = self.settings
        tables: dict[str, Table] = {"x": settings.x_table, "counter": settings.x_table}
        tables["d"] = settings.d_table or settings.x_table
        tables["u_applied"] = "holding" if settings.u_applied is None else settings.u_applied_table
        type_key, types = self._types(key, len(addresses))
        points = [Point(tables.get(key, "holding"), *place) for place in zip(addresses, types, strict=True)]
        for point in points:
            if point.end > 65_536 or any(point.address < other < point.end for other in addresses):
                last = point.end - 1
                message = f"a {point.type} at {point.address} reaches to register {last}, which is not free for it"
                raise ConfigError(f"bridge.{key}: {message}; check bridge.{type_key}")
        return points

    def read_points(self, points: Sequence[Point]) -> list[float | None]:
        return [NoValue(found) if isinstance(found, ValueError) else found for found in _by_blocks(points, self._read)]

    def write_points(self, points: Sequence[Point], values: Sequence[float]) -> list[ValueError | None]:
        order = self.settings.order
        words = {point: encode(value, point.type, order) for point, value in zip(points, values, strict=True)}

        def write(block: list[Point]) -> list[None]:
            self._write(block, [word for point in block for word in words[point]])
            return [None] * len(block)

        return _by_blocks(points, write)

    def _types(self, key: str, count: int) -> tuple[str, list[NumberType]]:
        """The key that gives the types of another key's addresses, and those types."""
        if key in ("counter", "heartbeat"):
            return key, ["uint16"] * count
        type_key = f"{key.removesuffix('_applied')}_type"
        # A disturbance is read as the first state is, and a setpoint as its own state.
        usual = self.settings.x_type[: count if key == "setpoint" and count else 1]
        given = getattr(self.settings, type_key)
        return type_key, one_each(type_key, usual if given is None else given, count)

    def _read(self, block: list[Point]) -> list[float]:
        start, count = block[0].address, block[-1].end - block[0].address
        request = (
            self.client.read_holding_registers if block[0].table == "holding" else self.client.read_input_registers
        )
        words = self._ask(request, start, count=count).registers
        if len(words) != count:
            raise ValueError(f"{self.name} sent {len(words)} of the {count} registers from {start}")
        return [decode(words[p.address - start : p.end - start], p.type, self.settings.order) for p in block]

    def _write(self, block: list[Point], words: list[int]) -> None:
        start = block[0].address
        if self._function == 16:
            try:
                reply = self._ask(self.client.write_registers, start, values=words)
            except UnknownFunction:
                if self.settings.write_function == 16:
                    raise
            else:
                if (reply.address, reply.count) != (start, len(words)):
                    raise ConnectionError(f"{self.name} confirmed {reply.count} of {len(words)} registers")
                return
        _check_single(block)
        for point, word in zip(block, words, strict=True):
            if self._ask(self.client.write_register, point.address, value=word).address != point.address:
                raise ConnectionError(f"{self.name} confirmed another register than {point.address}")
        if all(point.end == point.address + 1 for point in self.commands):
            self._function = 6

    def _ask(self, request: Callable[..., ModbusPDU], address: int, **arguments: object) -> ModbusPDU:
        try:
            reply = request(address, device_id=self.settings.unit, **arguments)
        except (ModbusException, OSError) as error:
            raise ConnectionError(f"no usable reply from {self.name}: {error}") from None
        if reply.function_code & 0x7F != FUNCTIONS[request.__name__]:
            raise ConnectionError(f"{self.name} sent the reply to another request than {request.__name__}")
        if not reply.isError():  # The library returns a refusal rather than raise it.
            return reply
        code = reply.exception_code
        message = f"{self.name} refused {request.__name__} at {address}: {_REFUSALS.get(code, code)}"
        if code == ExcCodes.ILLEGAL_ADDRESS:
            raise UnknownAddress(f"{message}; addresses count from 0, so register 40001 is address 0")
        if code == ExcCodes.ILLEGAL_FUNCTION:
            raise UnknownFunction(f"{message}; check bridge.x_table and bridge.write_function")
        raise ValueError(message)


def _check_single(points: Sequence[Point]) -> None:
    """Written a register at a time, a longer value would for a moment be half old and half new."""
    for point in points:
        if point.end > point.address + 1:
            problem = f"a {point.type} needs Modbus function 16, as function 6 writes one register"
            raise ConfigError(f"bridge.u_type: {problem}; expected 'int16' or 'uint16'")
