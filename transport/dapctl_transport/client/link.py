"""A client's socket."""

import time
from typing import Any, Generic, TypeVar

import zmq

from dapctl.errors import ConfigError, quoted
from dapctl_transport.keys import KeyFile, key_pair, public_key

_REOPEN_SECONDS = 2.0

S = TypeVar("S", bound="zmq.Socket[Any]")


class Link(Generic[S]):
    """A REQ socket that numbers its requests, so that ZeroMQ drops a late reply, and queues none for an absent peer."""

    def __init__(self, kind: type[S], endpoint: str, key: KeyFile | None, server_key: KeyFile | None) -> None:
        self._kind, self._endpoint = kind, endpoint
        self._options: dict[int, int | bytes] = {
            zmq.LINGER: 0,
            zmq.IMMEDIATE: 1,
            zmq.REQ_CORRELATE: 1,
            zmq.REQ_RELAXED: 1,
            zmq.RECONNECT_IVL: 25,
            zmq.IPV6: "[" in endpoint,
        }
        if key is not None:
            self._options[zmq.CURVE_PUBLICKEY], self._options[zmq.CURVE_SECRETKEY] = key_pair(key, "key")
            self._options[zmq.CURVE_SERVERKEY] = public_key(server_key or key, "server_key")
        elif server_key is not None:
            raise ConfigError("server_key needs key, the client's own secret key; `dapctl keygen` makes one")
        self._open()

    def open_socket(self) -> S:
        if self.socket.closed:
            raise ValueError("the client is closed")
        return self.socket

    def timed_out(self) -> None:
        """ZeroMQ reconnects by itself, but not after a refused handshake, nor to a machine that lost power."""
        if time.monotonic() - self._opened > _REOPEN_SECONDS:
            self.socket.close()
            self._open()

    def answered(self) -> None:
        self._opened = time.monotonic()

    def _open(self) -> None:
        self.socket: S = self._kind(zmq.Context.instance(), zmq.REQ)
        self._opened = time.monotonic()
        for option, value in self._options.items():
            self.socket.set(option, value)
        try:
            self.socket.connect(self._endpoint)
        except (zmq.ZMQError, UnicodeError):
            self.socket.close()
            raise ConfigError(f"endpoint {quoted(self._endpoint)}: expected tcp://HOST:PORT or ipc://PATH") from None
