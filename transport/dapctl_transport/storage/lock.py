"""One owner at a time. The kernel frees the lock however its owner ends."""

import os
from pathlib import Path
from typing import IO

from dapctl_transport.storage.segment import StorageError


def lock(path: Path, what: str) -> IO[str]:
    """Held until the returned file is closed. Raises StorageError, naming `what` and its owner."""
    import fcntl  # Not on Windows, where journals can still be read.

    file = path.open("a+", errors="replace")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        with file:
            file.seek(0)
            owner = file.read(16).strip()
        raise StorageError(f"{what} is in use by another dapctl" + f" (process {owner})" * owner.isdigit()) from None
    try:
        file.truncate(0)
        os.write(file.fileno(), b"%d\n" % os.getpid())
    except OSError:
        pass  # On a full disk the lock holds all the same.
    return file
