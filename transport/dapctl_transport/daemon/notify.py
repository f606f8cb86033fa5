"""systemd's notification protocol: readiness, and a watchdog that is fed only while the loop turns."""

import contextlib
import math
import os
import socket
import time

_START_SECONDS = 30


class Notifier:
    """Does nothing unless NOTIFY_SOCKET is set."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        watched = microseconds.isdecimal() and os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self.interval = int(microseconds) / 3e6 if watched else math.inf
        self._fed, self._ready = time.monotonic(), False

    def ready(self) -> None:
        self._ready = True
        self.send("READY=1")

    def send(self, message: str) -> None:
        if self._address:
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)

    def tend(self) -> None:
        """Many loops may take longer to restore than a start is allowed, while those that are done are being served."""
        if time.monotonic() - self._fed > (self.interval if self._ready else _START_SECONDS):
            self._fed = time.monotonic()
            self.send("WATCHDOG=1" if self._ready else f"EXTEND_TIMEOUT_USEC={2 * _START_SECONDS * 10**6}")
