"""The building as Modbus units behind one gateway, in real time. It writes down every command that it gets."""

import asyncio
import logging
import math
import struct
import threading
import time
from array import array
from functools import partial
from typing import Self

import numpy as np
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from dapctl.arrays import Tree
from dapctl_sim.building.rooms import REST, Building
from dapctl_sim.soak.site.ledger import Commands

_LAYOUT = struct.Struct(">4d")
"""The room, the outdoor air, the setpoint and the valve."""
_WORDS = struct.Struct(f">{_LAYOUT.size // 2}H")
_VALVE = 12
_DITHER = 1e-3
"""No two readings are the same, so each tells in a journal which tick it was."""


class Gateway:
    def __init__(self, building: Building, period: float, seed: int) -> None:
        rooms = len(building.air)
        self._building, self._period, self._rng = building, period, np.random.default_rng(seed)
        self.valves = np.full(rooms, REST)
        self._read = [math.nan] * rooms
        """What each room has last said; NaN once a command has followed."""
        self._records = [array("d") for _ in range(rooms)]
        self._listening, self._closing = threading.Event(), False
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # It complains of each killed bridge.
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), daemon=True)
        self._thread.start()
        if not self._listening.wait(60):
            raise OSError("the simulated Modbus gateway did not start")

    def bridge_table(self, room: int) -> Tree:
        place = {"adapter": "modbus", "host": "127.0.0.1", "port": self._port, "unit": room + 1, "timeout": 5.0}
        return place | {"x": 0, "d": 4, "setpoint": 8, "u": _VALVE, "x_type": "float64", "u_type": "float64"}

    def commands(self, room: int) -> Commands:
        return Commands(*np.array(self._records[room]).reshape(-1, 3).T)

    def last_command(self, room: int) -> float:
        """Its time."""
        return self._records[room][-3] if self._records[room] else -math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        self._thread.join()

    async def _serve(self) -> None:
        block = SimData(0, count=_LAYOUT.size // 2, datatype=DataType.REGISTERS)
        units = [SimDevice(room + 1, [block], action=partial(self._access, room)) for room in range(len(self.valves))]
        server = ModbusTcpServer(units, address=("127.0.0.1", 0))
        await server.serve_forever(background=True)
        self._port: int = server.transport.sockets[0].getsockname()[1]  # type: ignore[attr-defined]
        self._listening.set()
        due = time.monotonic()
        while not self._closing:
            await asyncio.sleep(min(max(due - time.monotonic(), 0), 0.1))
            if time.monotonic() >= due:
                self._building.step(self.valves.copy())
                due += self._period
        await server.shutdown()  # type: ignore[no-untyped-call]

    async def _access(
        self,
        room: int,
        function: int,
        start: int,
        address: int,
        count: int,
        registers: list[int],
        words: list[int] | None,
    ) -> None:
        building = self._building
        if words:
            (self.valves[room],) = struct.unpack(">d", struct.pack(">4H", *words))
            self._records[room].extend((time.monotonic(), self._read[room], self.valves[room]))
            self._read[room] = math.nan
        elif address == 0:
            self._read[room] = x = building.readings[room] + self._rng.normal(0, _DITHER)
            values = _LAYOUT.pack(x, building.outdoors, building.setpoints[room], self.valves[room])
            registers[: _LAYOUT.size // 2] = _WORDS.unpack(values)
