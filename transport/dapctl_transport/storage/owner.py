"""Which configuration file last used a state folder. It tells loops apart that have no names."""

import os
from contextlib import suppress
from pathlib import Path

from dapctl.checkpoint import write_atomically
from dapctl.config import Config


def owner_of(folder: Path) -> Path | None:
    with suppress(OSError):
        if b"\0" not in (noted := (folder / "owner").read_bytes()):
            return Path(os.fsdecode(noted.removesuffix(b"\n")))
    return None


def other_owner(folder: Path, config: Config) -> Path | None:
    """The file that last used the folder, if that still exists and is not this one. A file may have been moved."""
    with suppress(OSError):
        if config.file and (owner := owner_of(folder)) and owner.is_file() and not owner.samefile(config.file):
            return owner
    return None


def note_owner(folder: Path, config: Config) -> None:
    with suppress(OSError):  # A full disk must not keep the daemon down.
        if config.file and owner_of(folder) != config.file:
            write_atomically(folder / "owner", os.fsencode(config.file) + b"\n")
