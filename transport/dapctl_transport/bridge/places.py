"""Where a loop writes, in one spelling, so that two loops can be found to write to the same place."""

import os
from collections.abc import Mapping
from typing import NamedTuple

from dapctl.config.signals import printable

Place = tuple[str, ...]
"""From the whole to the part, such as a line, a unit and a register. A place includes all that begin with it."""


class Wiring(NamedTuple):
    """A line that several loops may use, and the keys on which they must then agree."""

    line: str
    settings: Mapping[str, object]


def host_name(host: str, port: int | None) -> str:
    """No name is looked up: `dapctl check` works without the plant's network."""
    host = host.lower().rstrip(".")
    return f"{'127.0.0.1' if host == 'localhost' else printable(host)}:{port}"


def port_name(port: str) -> str:
    """A serial port has several names, such as those under /dev/serial."""
    return printable(os.path.realpath(port) if port.startswith("/") and "\0" not in port else port)
