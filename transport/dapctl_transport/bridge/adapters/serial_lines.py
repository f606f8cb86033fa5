"""Lines of text over a serial port: the device sends "x1,x2", the bridge answers "u1"."""

import math
import re
import time
from contextlib import suppress
from typing import Literal

import serial
from pydantic import Field

from dapctl.arrays import Vector
from dapctl_transport.bridge.adapter import Reading
from dapctl_transport.bridge.adapters.base import Device
from dapctl_transport.bridge.adapters.serial_port import open_port
from dapctl_transport.bridge.adapters.tcp import discard_on_close
from dapctl_transport.bridge.number_types import DECIMAL, decimal_text
from dapctl_transport.bridge.places import Place, port_name
from dapctl_transport.bridge.settings import BridgeSettings

LONGEST_LINE = 16_384
JOIN_SECONDS = 0.02
"""Bytes that arrive this soon after opening may be the tail of a line. USB converters hold bytes back for 16 ms."""

# "ovf" is how an Arduino prints a float that is too large.
_NUMBER = re.compile(rb"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf(inity)?|ovf)", re.IGNORECASE)
_NOISE = re.compile(rb".*[^\t\x20-\x7e]", re.DOTALL)
_DIGIT = re.compile(rb"\d")


class SerialSettings(BridgeSettings):
    clock: Literal["device"] = "device"
    port: str = Field(min_length=1)
    baud: int = Field(default=115_200, gt=0, lt=2**31)
    setpoint: bool = False
    u_applied: bool = False
    integers: bool = False
    answer: Literal["each", "newest"] = "each"


class LineParser:
    """Turns bytes, however they are cut up, into rows of `size` numbers."""

    def __init__(self, size: int, joined_midway: bool) -> None:
        self._size, self._midway = size, joined_midway
        self._tail = b""
        self._in_step = False
        self.dropped: bytes | None = None
        """The last line that was not a reading."""

    def feed(self, data: bytes) -> list[Vector]:
        *lines, tail = (self._tail + data).replace(b"\r", b"\n").split(b"\n")
        # The mark makes sure that what is left of an endless line never passes for a reading.
        self._tail = tail if len(tail) <= LONGEST_LINE else b"0\0?"
        rows = []
        for line in lines:
            if (row := self._numbers(line)) is not None:
                # "2.5" may be the end of "12.5". It is still answered, as the device may be waiting.
                rows.append([math.nan] * self._size if self._midway else row)
                self._in_step = True
            elif line.strip():
                self.dropped = line
            self._midway = False
        return rows

    def _numbers(self, line: bytes) -> Vector | None:
        if noise := _NOISE.match(line):
            # Once readings flow, noise after a digit means a damaged number rather than a device that is starting.
            if self._in_step and _DIGIT.search(noise.group()):
                return None
            line = line[noise.end() :]
        fields = [field.strip() for field in line.split(b",")]
        if len(fields) != self._size or not all(map(_NUMBER.fullmatch, fields)):
            return None
        return [float(field.lower().replace(b"ovf", b"nan")) for field in fields]


class SerialLines(Device[SerialSettings]):
    Settings = SerialSettings
    exclusive = True

    def check(self) -> None:
        self._port: serial.Serial | None = None
        settings, plant = self.settings, self.plant
        self._setpoints = plant.states * settings.setpoint
        self._size = plant.states + plant.disturbances + self._setpoints + plant.inputs * settings.u_applied
        self.u_types = ["int32" if settings.integers else DECIMAL] * plant.inputs

    def places(self) -> list[Place]:
        return [(port_name(self.settings.port),)]

    def open(self) -> None:
        self._port = open_port(self.settings.port, self.settings.baud, timeout=0.01, write_timeout=1.0)
        time.sleep(JOIN_SECONDS)
        self._parser = LineParser(self._size, joined_midway=self._port.in_waiting > 0)
        self._unanswered = 0

    def read(self) -> Reading | None:
        assert self._port is not None
        # `readline` would hand out half a line when its timeout passes.
        data = self._port.read(1)
        while len(data) < 2**20 and (waiting := self._port.in_waiting):
            data += self._port.read(waiting)
        rows = self._parser.feed(data)
        if not rows:
            return None
        self._unanswered, self._parser.dropped = len(rows), None
        return self.reading(rows[-1], self._setpoints, skipped=len(rows) - 1)

    def write(self, u: list[float]) -> None:
        assert self._port is not None
        copies = max(self._unanswered, 1) if self.settings.answer == "each" else 1
        self._unanswered = 0
        try:
            self._port.write(f"{','.join(map(decimal_text, u))}\n".encode() * copies)
        except OSError:
            with suppress(Exception):  # A port that has vanished raises termios.error.
                discard_on_close(getattr(self._port, "_socket", None))  # A URL may lead over TCP.
                self._port.reset_output_buffer()  # Closing would send what is queued, however old it is by then.
            raise

    def acknowledge(self, u: list[float]) -> None:
        if self._unanswered:
            self.write(u)

    def why_silent(self) -> str:
        if self._port is None or self._parser.dropped is None:
            return super().why_silent()
        return f"expected lines of {self._size} numbers with commas between, got {self._parser.dropped[:60]!r}"

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            port.close()
