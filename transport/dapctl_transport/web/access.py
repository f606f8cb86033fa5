"""Who may reach the page: the address that it listens on, the names that it answers to, and its password."""

import hashlib
import hmac
import ipaddress
import re
import socket
import time
import unicodedata
from collections import deque
from collections.abc import Iterable

from dapctl.config.service import host_port
from dapctl.errors import ConfigError, quoted

SHORTEST_PASSWORD = 8
GUESSES, ALL_GUESSES = 5, 30
"""Wrong passwords a minute: from one address, and from all together."""

_HOW = "give --password-file, or set DAPCTL_WEB_PASSWORD"
_HOST = re.compile(r"(?:\[([\w:.]+)\]|([\w.-]+?)\.?)(?::\d{1,5})?", re.ASCII)


class TooManyGuesses(Exception):
    """No password is looked at for now, not even the right one."""


class Access:
    def __init__(self, bind: str, names: Iterable[str] = (), password: str | None = None) -> None:
        """Raises ConfigError."""
        if (address := host_port(bind)) is None:
            raise ConfigError(f"--bind is {quoted(bind)}; expected HOST:PORT, such as 127.0.0.1:8557")
        self.host, self.port = {"*": "0.0.0.0", "localhost": "127.0.0.1"}.get(address[0], address[0]), address[1]
        self.local = _is_loopback(self.host)
        given = {_checked_name(name) for name in names}
        if password is None and not self.local:
            raise ConfigError(f"--bind {quoted(bind)} is open to other machines, so it needs a password; {_HOW}")
        if password is None and given:
            raise ConfigError(f"--host lets other machines in through a proxy, so it needs a password; {_HOW}")
        if password is not None and len(password) < SHORTEST_PASSWORD:
            raise ConfigError(f"the password is too short; expected at least {SHORTEST_PASSWORD} characters")
        own = socket.gethostname().lower()
        machine = set() if self.local else {self.host.lower(), own, f"{own.partition('.')[0]}.local"}
        self._names = {"localhost"} | given | machine
        self._digest = None if password is None else _digest(password)
        self._wrong: deque[tuple[float, str]] = deque()

    @property
    def has_password(self) -> bool:
        return self._digest is not None

    def answers_to(self, host: str) -> bool:
        """Of a request's Host header. Anyone can point a name of theirs at this machine, but not an address."""
        name = _name_in(host)
        return name in self._names or _is_loopback(name) or (self.has_password and _address(name) is not None)

    def admits(self, password: str, address: str) -> bool:
        """Raises TooManyGuesses."""
        now, wrong = time.monotonic(), self._wrong
        while wrong and wrong[0][0] < now - 60:
            wrong.popleft()
        if len(wrong) >= ALL_GUESSES or sum(address == other for _, other in wrong) >= GUESSES:
            raise TooManyGuesses
        if self._digest is not None and hmac.compare_digest(_digest(password), self._digest):
            return True
        wrong.append((now, address))
        return False


def _digest(password: str) -> bytes:
    """Keyboards differ in how they compose an accent."""
    return hashlib.sha256(unicodedata.normalize("NFKC", password).encode(errors="replace")).digest()


def _checked_name(name: str) -> str:
    if not (found := _name_in(name)):
        raise ConfigError(f"--host is {quoted(name)}; expected a host name, such as boiler.example.org")
    return found


def _name_in(host: str) -> str:
    match = _HOST.fullmatch(host.lower())
    return match[1] or match[2] if match else ""


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def _is_loopback(name: str) -> bool:
    address = _address(name)
    return address is not None and address.is_loopback
