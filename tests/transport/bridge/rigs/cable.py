"""A TCP relay on loopback, between the bridge and a test's server, that fails as networks do."""

import ctypes
import select
import socket
import struct
import threading
import time
from contextlib import suppress

import psutil

from rigs.equipment import free_port

_ATTACH_FILTER = 26
_DROP_ALL = ctypes.create_string_buffer(struct.pack("HBBI", 0x06, 0, 0, 0))
"""A packet filter of one instruction: return 0."""


class Cable:
    def __init__(self, server_port):
        self._server_port, self.port = server_port, free_port()
        self._lock, self._closed = threading.RLock(), False
        self._peers, self._clients, self._cut = {}, [], []
        self._listener = None
        self.plug()
        self._thread = threading.Thread(target=self._relay, daemon=True)
        self._thread.start()

    def plug(self):
        with self._lock:
            self._listener = socket.create_server(("127.0.0.1", self.port))

    def unplug(self):
        with self._lock:
            if self._listener:
                self._listener.close()
            self._listener = None
            self.hang_up()

    def hang_up(self):
        """As a server does with idle connections."""
        with self._lock:
            for end in self._peers:
                end.close()
            self._peers, self._clients = {}, []

    def stall(self, seconds):
        with self._lock:
            time.sleep(seconds)

    def lose_packets(self):
        """From now on the kernel drops what comes on the present connections, so their sender keeps resending it."""
        with self._lock:
            for end in self._clients:
                end.setsockopt(socket.SOL_SOCKET, _ATTACH_FILTER, struct.pack("HP", 1, ctypes.addressof(_DROP_ALL)))
                self._cut.append(end.getpeername())

    def still_sending(self):
        """The connections that lose packets and that the sender's kernel has not given up, with or without an owner."""
        ours = [found for found in psutil.net_connections("tcp4") if found.raddr == ("127.0.0.1", self.port)]
        return [found for found in ours if found.laddr in self._cut]

    def close(self):
        self._closed = True
        self._thread.join()
        self.unplug()

    def _relay(self):
        while not self._closed:
            with self._lock:
                ends = [*self._peers, *filter(None, [self._listener])]
            with suppress(OSError, ValueError):  # One was closed meanwhile.
                ready = select.select(ends, [], [], 0.02)[0]
                with self._lock:
                    for end in ready:
                        if end is self._listener:
                            self._accept()
                        elif end in self._peers:
                            self._forward(end)

    def _accept(self):
        client = self._listener.accept()[0]
        try:
            server = socket.create_connection(("127.0.0.1", self._server_port))
        except OSError:
            client.close()
            return
        for end in client, server:
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._peers |= {client: server, server: client}
        self._clients.append(client)

    def _forward(self, end):
        with suppress(OSError):
            if data := end.recv(65_536):
                self._peers[end].sendall(data)
                return
        for closing in self._peers.pop(self._peers[end]), self._peers.pop(end):
            if closing in self._clients:
                self._clients.remove(closing)
            closing.close()
