"""Requests and replies on a Modbus RTU line, where a reply does not say which request it answers.

A unit answers in order, and a reply shows its function and its length. So the requests that are still owed a reply are
kept in a list, and each reply is booked to the oldest one that it fits. Before a request that could be mistaken for one
of those, a read of another shape is sent as a marker: once that is answered, all before it are settled.
"""

import struct
import time
from collections import deque
from typing import NamedTuple

import serial
from pymodbus.client.mixin import ModbusClientMixin
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU, ModbusPDU

READS = 3, 4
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

    def __contains__(self, shape: Shape) -> bool:
        now = time.monotonic()
        self._entries = [entry for entry in self._entries if entry[1] > now]
        return any(owed == shape for owed, _ in self._entries)

    def add(self, shape: Shape, seconds: float = FORGET_SECONDS) -> None:
        alike = [entry for entry in self._entries if entry[0] == shape]
        if len(alike) >= MOST_ALIKE:
            self._entries.remove(alike[0])
        self._entries.append((shape, time.monotonic() + seconds))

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
                    return data[:length]
        return None


class RtuUnit(ModbusClientMixin[ModbusPDU]):
    """The library's requests, to one unit. What it owes outlasts a closing of the port."""

    port: serial.Serial

    def __init__(self, unit: int, function: int, address: int, *, timeout: float, echo: bool) -> None:
        """`function` and `address` are those of a register that can be read."""
        self._timeout, self._echo = timeout, echo
        self._framer, self._owed = FramerRTU(DecodePDU(is_server=False)), Owed()
        self._has_asked = False
        # A refusal is as good an answer as any, but some units ignore what they do not know. So there are several.
        reads = [(other, 1) for other in READS if other != function] + [(function, 1), (function, 2)]
        self._markers = deque(framed(struct.pack(">BBHH", unit, code, address, count)) for code, count in reads)

    def execute(self, no_response_expected: bool, request: ModbusPDU) -> ModbusPDU:
        """Raises OSError."""
        frame = self._framer.buildFrame(request)
        shape = shape_of(frame)
        if not self._has_asked:  # An earlier bridge may have left a request behind.
            self._has_asked = True
            self._owed.add(shape, len(self._markers) * self._timeout)
        if shape in self._owed:
            self._send_marker(unlike=shape)
        # A write goes out in any case, as it may be the safe action.
        if shape in self._owed and request.function_code in READS:
            raise TimeoutError("it is silent, or its replies are out of step")
        reply = self._exchange(frame)
        if reply is None or (decoded := self._framer.decoder.decode(reply[1:-2])) is None:
            raise TimeoutError(f"none within {self._timeout:g} s")
        return decoded

    def _send_marker(self, unlike: Shape) -> None:
        if shape_of(self._markers[0]) == unlike:
            self._markers.rotate(-1)
        if self._exchange(self._markers[0]) is None:
            self._markers.rotate(-1)

    def _exchange(self, frame: bytes) -> bytes | None:
        time.sleep(max(3.5 * 11 / self.port.baudrate, 0.00175))  # The silence that separates two frames.
        self._owed.settle(bytearray(self._waiting()))
        self._owed.add(shape_of(frame))
        self.port.write(frame)
        received, echo, deadline = bytearray(), self._echo, time.monotonic() + self._timeout
        while True:
            last_look = time.monotonic() >= deadline
            received += self.port.read(1) + self._waiting()
            if echo and frame in received:
                received, echo = received.replace(frame, b"", 1), False
            if (reply := self._owed.settle(received)) or last_look:
                return reply

    def _waiting(self) -> bytes:
        data = b""
        while len(data) < 16 * LONGEST_FRAME and (count := self.port.in_waiting):
            data += self.port.read(count)
        return data
