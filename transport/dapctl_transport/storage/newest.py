"""The newest stored state of a controller, read while its daemon may be running. No file is changed."""

import contextlib
import math
from pathlib import Path

from dapctl.checkpoint import Checkpoint, DamagedError, numbered
from dapctl.errors import ConfigError
from dapctl.loop.engine import Engine
from dapctl.portrait import Portrait
from dapctl.profiles import portrait_in
from dapctl.stored import model_of
from dapctl.worker import read_answer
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


def journalled_portrait(folder: Path, until: float = math.inf) -> Portrait | None:
    """Of the last policy that was adopted up to a time. Nothing is replayed, so this is quick."""
    for path in reversed(numbered(folder, ".jnl").values()):
        with contextlib.suppress(DamagedError, FileNotFoundError):
            segment = Segment(path)
            begun, adopted = _adopted(segment, until)
            if adopted and (plan := read_answer(adopted).plan):
                return portrait_in(plan, segment.config.plant.inputs)
            if begun:
                return _first_portrait(segment)
    return None


def _first_portrait(segment: Segment) -> Portrait | None:
    """That of the header. Format 1, and a run against an earlier release's daemon, have just the model."""
    header = segment.header
    if header.get("portrait") is not None:
        return Portrait.from_tree(header["portrait"])
    if header["model"] is None:
        return None
    if header["checkpoint"] is not None and segment.version > 1:
        return Portrait.from_tree(Checkpoint.decode(header["checkpoint"]).engine().portrait())
    return Portrait.of_model(model_of(header["model"], segment.config.plant.inputs))


def _adopted(segment: Segment, until: float) -> tuple[bool, bytes | None]:
    """Whether the segment had begun by then, and the last answer of the worker that had become a policy."""
    begun, answer, adopted = until == math.inf, None, None
    with contextlib.suppress(DamagedError):
        for block in segment.blocks():
            begun |= bool((block.steps["time"] <= until).any())
            for event in block.events:
                if event.name == "answer":
                    answer = event.fields["answer"]
                elif event.name == "policy" and event.time <= until:
                    adopted = answer
    return begun, adopted


def _played(segment: Segment) -> Engine:
    playback = Playback(segment)
    playback.run_to_end()
    return playback.engine
