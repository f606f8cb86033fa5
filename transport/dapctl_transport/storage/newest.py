"""The newest stored state of a controller, read while its daemon may be running. No file is changed."""

import contextlib
from collections import deque
from pathlib import Path

from dapctl.checkpoint import Checkpoint, DamagedError, numbered
from dapctl.errors import ConfigError
from dapctl.loop.engine import Engine
from dapctl_transport.storage.playback import Playback
from dapctl_transport.storage.segment import Segment


def newest_engine(path: Path) -> Engine:
    """From a checkpoint; or from a state folder, whose journal goes on from its last checkpoint. Raises ConfigError."""
    files = [path]
    if path.is_dir():
        found = [
            (number, suffix, file) for suffix in (".ckpt", ".jnl") for number, file in numbered(path, suffix).items()
        ]
        files = [file for *_, file in sorted(found, reverse=True)]
    fault = f"{path} holds no checkpoint; expected a daemon's state_dir, or a file that Controller.save wrote"
    for file in files:
        try:
            if file.suffix != ".jnl":
                return Checkpoint.decode(file.read_bytes()).engine()
            if (segment := Segment(file)).header["checkpoint"] is not None:
                return _played(segment)
        except DamagedError as error:
            fault = f"{file} cannot be used: {error}"
        except OSError as error:
            fault = f"{file} cannot be read: {error.strerror}"
    raise ConfigError(fault)


def _played(segment: Segment) -> Engine:
    playback = Playback(segment)
    with contextlib.suppress(DamagedError):  # It then stands after the last sound step.
        deque(playback.steps(), maxlen=0)
    playback.finish()
    return playback.engine
