"""What a restart must know even if nothing else could be stored.

It is the name of an empty file, since a file can be renamed on a disk that is too full for another byte.
"""

import contextlib
from enum import StrEnum
from pathlib import Path


class Mark(StrEnum):
    """In rising order of concern."""

    AUTO = "auto"
    BEHIND = "behind"
    """Steps are missing from the folder, but no command is."""
    MANUAL = "manual"
    UNSTORED = "unstored"
    """A command is missing from the folder."""

    def path(self, folder: Path) -> Path:
        return folder / f"mark.{self}"


def read_mark(folder: Path) -> Mark | None:
    return next((mark for mark in reversed(Mark) if mark.path(folder).exists()), None)


def write_mark(folder: Path, mark: Mark) -> bool:
    """False if even that is not possible."""
    with contextlib.suppress(OSError):
        for other in Mark:
            if other != mark and other.path(folder).exists():
                other.path(folder).replace(mark.path(folder))
        mark.path(folder).touch()
        return True
    return False
