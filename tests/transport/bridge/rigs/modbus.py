"""pymodbus's servers: on TCP, and on a pair of pseudo-terminals."""

import asyncio
import os
import select
import threading
import time
import tty

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from rigs.cable import Cable
from rigs.equipment import POINTS, Rig, free_port


class _Registers(Rig):
    """Each point is an int16, next to the others, so that several share a request."""

    functions = frozenset({3, 4, 6, 16})

    def start(self, fixture):
        self._on_loop, self.write_functions = fixture("on_loop"), []
        self._on_loop(self._listen())

    def address(self, point):
        return POINTS.index(point)

    def keys(self):
        return {"adapter": self.name, "x_type": "int16", "u_type": "int16"} | self.line()

    def close(self):
        self._on_loop(self._server.shutdown())
        super().close()

    async def _listen(self):
        block = SimData(0, count=len(POINTS), datatype=DataType.REGISTERS)
        self._server = self.server(SimDevice(1, [block], action=self._access))
        await self._server.serve_forever(background=True)

    async def _access(self, function, start, address, count, current, words):
        points = POINTS[address : address + count]
        if function not in self.functions:
            return ExcCodes.ILLEGAL_FUNCTION
        if self.booting:
            return ExcCodes.ILLEGAL_ADDRESS
        if self.refusing.intersection(points) if words else function < 6 and self.broken.intersection(points):
            return ExcCodes.DEVICE_FAILURE
        if words:
            self.write_functions.append(function)
            for point, word in zip(points, words, strict=True):
                self.write(point, word)
        elif self.deaf:
            await asyncio.sleep(600)
        current[: len(POINTS)] = [self.read(point) & 0xFFFF for point in POINTS]
        return None


class ModbusRig(_Registers):
    name = "modbus"
    can = Rig.NETWORKED | {"tcp", "polled"}

    def server(self, device):
        port = free_port()
        self.cable = Cable(port)
        return ModbusTcpServer(device, address=("127.0.0.1", port))

    def line(self):
        return {"host": "127.0.0.1", "port": self.cable.port}

    def close(self):
        self.cable.close()
        super().close()


class RtuRig(_Registers):
    name = "modbus_rtu"
    can = Rig.NETWORKED | {"polled"}

    def server(self, device):
        self._terminals, self._plugged, self.echo = [os.openpty(), os.openpty()], True, False
        self._replies, self._stalling, self._stalled = [], False, threading.Event()
        for _, end in self._terminals:
            tty.setraw(end)
        self.repeat(self._wire, 0)
        return ModbusSerialServer(device, port=os.ttyname(self._terminals[1][1]), baudrate=115_200)

    def line(self):
        # A pseudo-terminal has no parity.
        return {"port": os.ttyname(self._terminals[0][1]), "baud": 115_200, "parity": "none"}

    def stall(self, seconds):
        """From the next reply to a read on, as that is the kind which can pass for another."""
        self._stalled.clear()
        self._stalling = True
        assert self._stalled.wait(60)
        time.sleep(seconds)
        self._stalling = False

    def unplug(self):
        self._plugged = False

    def plug(self):
        self._plugged = True

    def close(self):
        super().close()
        for pair in self._terminals:
            for end in pair:
                os.close(end)

    def _wire(self):
        bridge, device = (ours for ours, _ in self._terminals)
        for end in select.select([bridge, device], [], [], 0.02)[0]:
            data = os.read(end, 4096)
            if self.echo and end == bridge:
                os.write(bridge, data)
            if self._plugged and end == bridge:
                os.write(device, data)
            elif self._plugged:
                self._replies.append(data)
                if self._stalling and data[1:2] == b"\x03":
                    self._stalled.set()
        if self._replies and not (
            self._stalling and self._stalled.is_set()
        ):  # One at a time, as a slow unit would send them.
            os.write(bridge, self._replies.pop(0))
