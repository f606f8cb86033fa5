"""The page's process: its socket, its regular look at the loops, and its end."""

import asyncio
import signal
import socket
import ssl
from contextlib import suppress
from pathlib import Path

from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets

from dapctl.errors import ConfigError
from dapctl_transport.daemon.log import Log
from dapctl_transport.web.access import Access
from dapctl_transport.web.board import IDLE_SECONDS
from dapctl_transport.web.guard import Door
from dapctl_transport.web.routes import Desk, application

_MOST_BYTES = 1 << 16
_PATIENCE = 75.0
"""For a browser that holds a connection and sends nothing."""


def serve(desk: Desk, access: Access, site: str, tls: ssl.SSLContext | None, *, operates: bool) -> None:
    """Until SIGINT or SIGTERM. Raises OSError if the address cannot be had."""
    sockets, log = listen(access), Log()
    door = Door(access, site, operates, sockets[0].getsockname()[1], log)

    async def main() -> None:
        stop = asyncio.Event()
        with suppress(NotImplementedError):  # On Windows, Ctrl-C cancels this task.
            for number in signal.SIGINT, signal.SIGTERM:
                asyncio.get_running_loop().add_signal_handler(number, stop.set)
        await answer(door, desk, sockets, tls, stop)

    try:
        asyncio.run(main())
    finally:
        log.close()


def listen(access: Access) -> list[socket.socket]:
    try:
        return bind_sockets(access.port, access.host)
    except OSError as error:
        raise OSError(
            f"cannot listen on {access.host}:{access.port}: {error.strerror}; choose another --bind"
        ) from None


async def answer(
    door: Door, desk: Desk, sockets: list[socket.socket], tls: ssl.SSLContext | None, stop: asyncio.Event
) -> None:
    server = HTTPServer(
        application(door, desk),
        ssl_options=tls,
        max_body_size=_MOST_BYTES,
        idle_connection_timeout=_PATIENCE,
        body_timeout=_PATIENCE,
    )
    server.add_sockets(sockets)
    host = door.access.host
    host = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    door.log.write("info", "ready", url=f"http{'s' * bool(tls)}://{host}:{door.port}/", operate=door.operates)
    if not (door.access.local or tls):
        door.log.write("warning", "unencrypted", reason="the password crosses the network in the clear; see --cert")
    try:
        while not stop.is_set():
            await desk.board.loops()
            desk.thread.submit(desk.history.tidy)
            door.log.tend()
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), IDLE_SECONDS)
    finally:
        server.stop()
        await server.close_all_connections()
        desk.thread.shutdown(cancel_futures=True)
        desk.board.close()


def encryption(cert: Path | None, key: Path | None) -> ssl.SSLContext | None:
    """Raises ConfigError."""
    if cert is None:
        if key is not None:
            raise ConfigError("--cert-key needs --cert, the certificate that it belongs to")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(cert, key, password="")
    except ssl.SSLError:
        raise ConfigError(
            f"--cert {cert}: expected a PEM certificate, with its unencrypted key there or in --cert-key"
        ) from None
    except OSError as error:
        raise ConfigError(f"{' or '.join(str(path) for path in (cert, key) if path)}: {error.strerror}") from None
    return context
