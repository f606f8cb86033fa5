"""Several Modbus units on one line, reached by a pseudo-terminal or through a gateway that takes one connection."""

import os
import select
import socket
import struct
import threading
import time
import tty
from collections import Counter, defaultdict
from contextlib import suppress

from dapctl_transport.bridge.adapters.rtu_line import framed


class _Bus:
    """Register 0 of each unit reads ten times the unit's number. `writes` has what each register was given."""

    def __init__(self):
        self.dead, self.deaf, self.delays = set(), set(), {}
        self.writes, self.asked = defaultdict(list), Counter()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def keys(self, unit):
        return self.line | {"unit": unit, "x": 0, "u": 1, "x_type": "int16", "u_type": "int16", "timeout": 30}

    def close(self):
        self._closing.set()
        self._thread.join()

    def _answer(self, request):
        """From the unit's number on, and without a checksum."""
        unit, function, address, count = struct.unpack(">BBHH", request[:6])
        self.asked[unit] += 1
        if unit in self.dead or (unit in self.deaf and function != 16):
            return None
        time.sleep(self.delays.get(unit, 0))
        if function == 16:
            self.writes[unit, address].append(int.from_bytes(request[7:9]))
            return request[:6]
        words = [(self.writes[unit, at] or [0])[-1] if at else 10 * unit for at in range(address, address + count)]
        return struct.pack(f">BBB{count}H", unit, function, 2 * count, *words)


class SerialBus(_Bus):
    def __init__(self):
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        self.line = {"adapter": "modbus_rtu", "port": os.ttyname(self._theirs), "baud": 115_200, "parity": "none"}
        super().__init__()

    def close(self):
        super().close()
        os.close(self._ours)
        os.close(self._theirs)

    def _serve(self):
        received = b""
        while not self._closing.is_set():
            if select.select([self._ours], [], [], 0.05)[0]:
                received += os.read(self._ours, 256)
            while len(received) >= 8 and len(received) >= (size := 11 if received[1] == 16 else 8):
                request, received = received[:size], received[size:]
                assert request == framed(request[:-2]), "two frames have collided"
                if reply := self._answer(request):
                    os.write(self._ours, framed(reply))


class GatewayBus(_Bus):
    def __init__(self):
        self._listener, self.connections = socket.create_server(("127.0.0.1", 0)), 0
        self.line = {"adapter": "modbus", "host": "127.0.0.1", "port": self._listener.getsockname()[1]}
        super().__init__()

    def close(self):
        super().close()
        self._listener.close()

    def _serve(self):
        while self._ready(self._listener):
            self.connections += 1
            with self._listener.accept()[0] as peer, suppress(OSError):
                while self._ready(peer) and (request := peer.recv(260)):
                    if reply := self._answer(request[6:]):
                        peer.sendall(request[:4] + len(reply).to_bytes(2) + reply)

    def _ready(self, end):
        while not self._closing.is_set():
            if select.select([end], [], [], 0.05)[0]:
                return True
        return False
