"""The daemon's sockets: who may connect, and how a request and its reply are framed."""

import contextlib
import itertools
from collections.abc import Callable
from pathlib import Path

import zmq
from zmq.auth.thread import ThreadAuthenticator
from zmq.backend import Socket as _Backend

from dapctl.config.service import ServiceConfig
from dapctl.errors import ConfigError
from dapctl_transport.daemon.binding import NOT_UP, bind_when_up
from dapctl_transport.keys import guests, key_pair
from dapctl_transport.protocol import MAX_FRAME_BYTES, MAX_FRAMES
from dapctl_transport.site import MAX_LOOPS
from dapctl_transport.storage.lock import lock

Envelope = list[bytes]
Message = tuple[Envelope, bytes, str | None]
"""With the public key of its sender, if the endpoint has keys."""

BUSY_WAIT_MS = 3

# Plain numbers and the backend's own methods: pyzmq's enums and wrappers cost more than the control law.
_MORE, _EVENTS, _POLLIN = int(zmq.SNDMORE), int(zmq.EVENTS), int(zmq.POLLIN)
_send, _recv, _get = _Backend.send, _Backend.recv, _Backend.get


class Keys:
    """The daemon's pair, and the clients that it admits. Raises ConfigError."""

    def __init__(self, service: ServiceConfig) -> None:
        assert service.key is not None
        self.public, self.secret = key_pair(service.key, "service.key")
        self.guests = guests(service)


class Network:
    """What all listeners share: ZeroMQ's threads, which start here, and the one that checks keys.

    `refused` is called, in that thread, with each unlisted key.
    """

    def __init__(self, refused: Callable[[str], object]) -> None:
        self.context, self._refused = zmq.Context(), refused
        self.context.set(zmq.MAX_SOCKETS, 2 * MAX_LOOPS)
        self.context.socket(zmq.PAIR).close()
        self._gate: ThreadAuthenticator | None = None
        self._domains = itertools.count()

    def guard(self, listener: "Listener") -> bytes:
        """The domain under which its guests are admitted. Without an authenticator, CURVE admits every key."""
        if self._gate is None:
            self._gate = ThreadAuthenticator(self.context)
            self._gate.start()
        domain = f"dapctl-{next(self._domains)}"
        self._gate.configure_curve_callback(domain, _GuestList(listener, self._refused))
        return domain.encode()

    def close(self) -> None:
        """After the listeners."""
        if self._gate:
            self._gate.stop()
        self.context.term()


class Listener:
    """Raises OSError if the endpoint is taken."""

    def __init__(self, service: ServiceConfig, network: Network) -> None:
        self.own_key: str | None = None
        """Whoever can read the daemon's secret key owns the daemon anyway; local tools may use it as their own."""
        self.guests: frozenset[str] = frozenset()
        """The other keys that may connect."""
        with contextlib.ExitStack() as stack:
            self._socket = socket = network.context.socket(zmq.ROUTER)
            stack.callback(socket.close, 200)
            socket.maxmsgsize, socket.rcvhwm, socket.sndhwm = MAX_FRAME_BYTES, 128, 10_000
            socket.rcvtimeo, socket.tcp_keepalive, socket.ipv6 = BUSY_WAIT_MS, 1, "[" in service.bind
            socket.router_handover = 1  # A client with a fixed identity may come back before its old link has died.
            if service.key:
                keys = Keys(service)
                self.own_key, self.guests = keys.public.decode(), frozenset(keys.guests)
                socket.curve_publickey, socket.curve_secretkey, socket.curve_server = keys.public, keys.secret, True
                socket.zap_domain = network.guard(self)
            self._bind(service.bind, stack)
            self.close = stack.pop_all().close
        self.endpoint = socket.get_string(zmq.LAST_ENDPOINT)
        self.descriptor: int = socket.fileno()
        """Signals only that something changed: `pending` must be false before anyone waits on it."""

    def pending(self) -> bool:
        return bool(_get(self._socket, _EVENTS) & _POLLIN)  # type: ignore[operator]

    def receive(self) -> Message | None:
        """The next request, or None after BUSY_WAIT_MS. One of several frames is passed on as an empty one."""
        socket = self._socket
        try:
            envelope: Envelope = [_recv(socket)]
        except zmq.Again:
            return None
        frame = _recv(socket, 0, False)
        while frame.more:
            if len(envelope) <= MAX_FRAMES:
                envelope.append(frame.bytes)
            frame = _recv(socket, 0, False)
        key = str(frame.get("User-Id")) if self.own_key else None
        if envelope[-1] and len(envelope) > 1:  # Not REQ's usual shape, which has an empty frame before the request.
            if b"" in envelope:
                return envelope[: envelope.index(b"") + 1], b"", key
            if len(envelope) > MAX_FRAMES:
                return envelope[:1], b"", key
        return envelope, frame.bytes, key

    def send(self, envelope: Envelope, reply: bytes) -> None:
        """Never waits: ROUTER drops what a peer is not there to take."""
        socket = self._socket
        for frame in envelope:
            _send(socket, frame, _MORE)
        _send(socket, reply)

    def _bind(self, endpoint: str, stack: contextlib.ExitStack) -> None:
        if endpoint.startswith("ipc://") and not endpoint.startswith(("ipc://@", "ipc://*")):
            # ZeroMQ removes whatever is at the path, and so would take it from a running daemon without a word.
            path = Path(endpoint.removeprefix("ipc://"))
            if not path.parent.is_dir() or (path.exists() and not path.is_socket()):
                raise ConfigError(f"service.bind: {path} must be a new name, or a socket, in a folder that exists")
            stack.enter_context(lock(path.with_name(f"{path.name}.lock"), f"the endpoint {endpoint}"))
        try:
            bind_when_up(lambda: self._socket.bind(endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:")))
        except zmq.ZMQError as error:
            if error.errno == zmq.EADDRINUSE:
                raise OSError(f"the endpoint {endpoint} is in use; is another daemon running?") from None
            fault = OSError if error.errno in NOT_UP else ConfigError  # A service manager restarts only the first.
            raise fault(f"service.bind: cannot listen on {endpoint}: {error.strerror}") from None


class _GuestList:
    """The list of keys, in the shape that pyzmq's authenticator asks."""

    def __init__(self, listener: Listener, refused: Callable[[str], object]) -> None:
        self._listener, self._refused = listener, refused

    def callback(self, _domain: str, key: bytes) -> bool:
        admitted = key.decode() == self._listener.own_key or key.decode() in self._listener.guests
        if not admitted:
            self._refused(key.decode())
        return admitted
