"""One owner at a time. The kernel frees the lock however its owner ends.

The file holds the owner's process number and, on a second line, where it listens.
"""

import contextlib
import os
import time
from pathlib import Path
from typing import IO

from dapctl_transport.storage.segment import StorageError

_LOOK_SECONDS = 0.05
"""Longer than `posted_endpoint` holds a free lock."""


def lock(path: Path, what: str) -> IO[str]:
    """Held until the returned file is closed. Raises StorageError, naming `what` and its owner."""
    file = path.open("a+", errors="replace")
    if not _take(file, alone=True):
        time.sleep(_LOOK_SECONDS)
        if not _take(file, alone=True):
            with file:
                file.seek(0)
                owner = file.readline(16).strip()
            raise StorageError(f"{what} is in use by another dapctl" + f" (process {owner})" * owner.isdigit())
    with contextlib.suppress(OSError):  # On a full disk the lock holds all the same.
        file.truncate(0)
        os.write(file.fileno(), b"%d\n" % os.getpid())
    return file


def post_endpoint(file: IO[str], endpoint: str) -> None:
    if endpoint.startswith("ipc://") and not endpoint.startswith("ipc://@"):
        endpoint = f"ipc://{Path(endpoint.removeprefix('ipc://')).absolute()}"
    with contextlib.suppress(OSError):
        os.write(file.fileno(), os.fsencode(endpoint) + b"\n")


def posted_endpoint(path: Path) -> str | None:
    """That of the lock's present owner. What an earlier one has left behind does not count."""
    with contextlib.suppress(OSError, ImportError), path.open(errors="replace") as file:
        lines = [] if _take(file, alone=False) else file.read(4096).split("\n")
        return lines[1] if len(lines) > 2 else None
    return None


def _take(file: IO[str], *, alone: bool) -> bool:
    import fcntl  # Not on Windows, where journals can still be read.

    try:
        fcntl.flock(file, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
