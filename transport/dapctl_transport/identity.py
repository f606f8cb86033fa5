"""How a daemon says which loop it serves, also where that has no name."""

import hashlib
import platform
from contextlib import suppress
from pathlib import Path

from dapctl.config import Config

_BOOT = Path("/proc/sys/kernel/random/boot_id")


def loop_id(config: Config) -> str:
    """The same after a restart with the same file, name and signals, and different for any other loop."""
    plant = config.plant
    return f"{_place(config.file)}-{_digest(config.name, plant.x_names, plant.u_names, plant.d_names)}"


def is_served_from(file: Path, identifier: str) -> bool:
    """Whether the daemon with this `loop_id` read this very file, and not one of the same path on another machine."""
    return identifier.startswith(_place(file))


def _place(file: Path | None) -> str:
    """Goes by the folder, as editors replace the file. A folder that is mounted into a container stays the same."""
    machine = platform.node()
    with suppress(OSError):
        machine = _BOOT.read_text()
    with suppress(OSError):
        if file:
            folder = (real := file.resolve()).parent.stat()
            return _digest(machine, folder.st_dev, folder.st_ino, real.name)
    return _digest(machine, file)


def _digest(*parts: object) -> str:
    return hashlib.blake2s(ascii(parts).encode(), digest_size=5).hexdigest()
