"""Requests and replies on a Modbus RTU line, where a reply does not say which request it answers.

A unit answers in order, and a reply shows its function and its length. So the requests that are still owed a reply are
kept in a list, and each reply is booked to the oldest one that it fits. Before a request that could be mistaken for one
of those, a read of another shape is sent as a marker: once that is answered, all before it are settled.
"""

import struct
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import serial
from pymodbus.client.mixin import ModbusClientMixin
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU, ModbusPDU

from dapctl_transport.bridge.adapters.line import Line
from dapctl_transport.bridge.adapters.modbus import READS
from dapctl_transport.bridge.adapters.turns import Seat, Turn

FORGET_SECONDS = 300.0
"""A reply that has not come by now never will."""
MOST_ALIKE = 8
"""No unit queues more requests of one shape. Without a bound, a long outage would take as long again to work off."""
LONGEST_FRAME = 256

_REFUSED, _REFUSAL_LENGTH = 0x80, 5


class Shape(NamedTuple):
    """All that is known of a reply before it comes."""

    start: bytes
    length: int


def shape_of(request: bytes) -> Shape:
    if request[1] in READS:
        size = 2 * int.from_bytes(request[4:6])
        return Shape(request[:2] + bytes([size]), size + 5)
    return Shape(request[:4], 8)


def framed(body: bytes) -> bytes:
    return body + FramerRTU.compute_CRC(body).to_bytes(2)


class Owed:
    """One unit's unanswered requests, oldest first, each with the time at which it is given up."""

    def __init__(self) -> None:
        self._entries: list[tuple[Shape, float]] = []
        self.replies = 0

    def __contains__(self, shape: Shape) -> bool:
        now = time.monotonic()
        self._entries = [entry for entry in self._entries if entry[1] > now]
        return any(owed == shape for owed, _ in self._entries)

    def add(self, shape: Shape, seconds: float = FORGET_SECONDS) -> None:
        alike = [entry for entry in self._entries if entry[0] == shape]
        if len(alike) >= MOST_ALIKE:
            self._entries.remove(alike[0])
        self._entries.append((shape, time.monotonic() + seconds))

    def settled_by(self, shape: Shape) -> int:
        """How many requests come before the one that a reply of this shape would be booked to."""
        return next((i for i, (owed, _) in enumerate(self._entries) if owed == shape), len(self._entries))

    def settle(self, received: bytearray) -> bytes | None:
        """Take the replies out of `received`. Returns the one to the newest request, if that is among them."""
        at = 0
        while at < len(received) and self._entries:
            if reply := self._book(bytes(received[at : at + LONGEST_FRAME])):
                del received[: at + len(reply)]
                if not self._entries:
                    return reply
            at = 0 if reply else at + 1
        del received[:-LONGEST_FRAME]
        return None

    def _book(self, data: bytes) -> bytes | None:
        for i, (shape, _) in enumerate(self._entries):
            refusal = Shape(bytes([shape.start[0], shape.start[1] | _REFUSED]), _REFUSAL_LENGTH)
            for start, length in shape, refusal:
                if data.startswith(start) and len(data) >= length and framed(data[: length - 2]) == data[:length]:
                    del self._entries[: i + 1]
                    self.replies += 1
                    return data[:length]
        return None


class RtuLine(Line[serial.Serial]):
    """What its units owe outlasts a closing of the port."""

    def __init__(self, connect: Callable[[], serial.Serial], *, echo: bool) -> None:
        super().__init__(queues=False)
        self._open, self._echo = connect, echo
        self.owed: dict[int, Owed] = {}
        """By unit, from its first request on."""

    def exchange(self, frame: bytes, port: serial.Serial, turn: Turn) -> bytes | None:
        owed, shape, character = self.owed[frame[0]], shape_of(frame), 11 / port.baudrate
        time.sleep(max(3.5 * character, 0.00175))  # The silence that separates two frames.
        late = _waiting(port)
        for unit in self.owed.values():
            unit.settle(bytearray(late))
        owed.add(shape)
        port.write(frame)
        turn.restart(character * (len(frame) + shape.length))
        received, echo, replies = bytearray(), self._echo, owed.replies
        while True:
            last_look = turn.is_over()
            received += port.read(1) + _waiting(port)
            if echo and frame in received:
                received, echo = received.replace(frame, b"", 1), False
            if (reply := owed.settle(received)) or last_look:
                turn.heard |= owed.replies > replies
                return reply

    def _connect(self, timeout: float) -> serial.Serial:
        return self._open()

    def _survives_silence(self, port: serial.Serial) -> bool:
        """A port on a network may be holding back what was written, and only closing it discards that."""
        return getattr(port, "_socket", None) is None


class RtuUnit(ModbusClientMixin[ModbusPDU]):
    """The library's requests, for one loop."""

    def __init__(self, line: RtuLine, seat: Seat, function: int, address: int) -> None:
        """`function` and `address` are those of a register that can be read."""
        self._line, self._seat = line, seat
        self._framer = FramerRTU(DecodePDU(is_server=False))
        # A refusal is as good an answer as any, but some units ignore what they do not know. So there are several.
        reads = [(other, 1) for other in READS if other != function] + [(function, 1), (function, 2)]
        self._markers = deque(framed(struct.pack(">BBHH", seat.unit, code, address, count)) for code, count in reads)

    def execute(self, no_response_expected: bool, request: ModbusPDU) -> ModbusPDU:
        """Raises OSError."""
        line, seat, frame = self._line, self._seat, self._framer.buildFrame(request)
        shape, reads = shape_of(frame), request.function_code in READS
        with line.request(seat, writes=not reads) as (port, turn):
            if (owed := line.owed.get(seat.unit)) is None:  # An earlier bridge may have left a request behind.
                owed = line.owed[seat.unit] = Owed()
                owed.add(shape, len(self._markers) * seat.timeout)
            if shape in owed:
                self._send_marker(shape, owed, port, turn)
            # A write goes out in any case, as it may be the safe action.
            if shape in owed and reads:
                raise TimeoutError("it is silent, or its replies are out of step")
            reply = line.exchange(frame, port, turn)
            if reply is None or (decoded := self._framer.decoder.decode(reply[1:-2])) is None:
                raise turn.silence()
            return decoded

    def _send_marker(self, unlike: Shape, owed: Owed, port: serial.Serial, turn: Turn) -> None:
        markers = self._markers
        if shape_of(markers[0]) == unlike:
            markers.rotate(-1)
        if self._line.exchange(markers[0], port, turn) is not None:
            return
        markers.rotate(-1)
        if turn.heard:  # It is back, but still owes markers from its silence. The next is the one that settles most.
            others = (marker for marker in markers if shape_of(marker) != unlike)
            markers.rotate(-markers.index(max(others, key=lambda marker: owed.settled_by(shape_of(marker)))))


def _waiting(port: serial.Serial) -> bytes:
    data = b""
    while len(data) < 16 * LONGEST_FRAME and (count := port.in_waiting):
        data += port.read(count)
    return data
