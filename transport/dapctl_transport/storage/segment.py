"""The journal's format. A journal is a series of segment files, each of which can be read and replayed alone.

A segment is a magic line and a format version, then frames: length, CRC-32, packed tree. The first frame is the
header, which holds a checkpoint. Each later one is a block of steps, with the events and new costs among them.
"""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dapctl import codec
from dapctl.arrays import Array, Tree
from dapctl.checkpoint import DamagedError, numbered, stored_config
from dapctl.config import Config, load_config
from dapctl.config.plant import PlantConfig
from dapctl.errors import ConfigError
from dapctl.model import Model
from dapctl.stored import model_tree

VERSION = 3
MODES = ("probing", "auto", "manual", "fallback")

Steps = NDArray[np.void]

_MAGIC = b"dapctl journal\n"
_START = struct.Struct(f"<{len(_MAGIC)}sI")
_FRAME = struct.Struct("<II")


class StorageError(OSError):
    """A state folder or journal cannot be used. The message says why."""


class Event(NamedTuple):
    index: int  # type: ignore[assignment]
    """The step before which it happened, as a row of the block or journal that holds it."""
    time: float
    name: str
    fields: Tree


class Block(NamedTuple):
    steps: Steps
    events: list[Event]
    costs: bytes
    """Packed pairs, one after another: a row, and the cost that it revealed. Only replay needs to unpack them."""


def step_type(plant: PlantConfig) -> np.dtype[np.void]:
    """A stored row. `applied` is that of the tick before; so is `cost`, where a daemon wrote it.

    A missing reading is NaN, and since format 3 so is an unknown entry of `applied`. Format 1 has no disturbances, so
    its rows have this type too.
    """
    scalars = [(name, "<f8") for name in ("step", "time", "t", "latency", "mode", "policy", "cost")]
    sizes = {"x": plant.states, "u": plant.inputs, "applied": plant.inputs, "setpoint": plant.states}
    sizes["d"] = plant.disturbances
    return np.dtype([*scalars, *((name, "<f8", (size,)) for name, size in sizes.items())])


def errors(steps: Steps, plant: PlantConfig) -> Array:
    """x − setpoint; for an angle, the short way round."""
    error: Array = steps["x"] - steps["setpoint"]
    for column, span in zip(error.T, plant.x_wrap, strict=True):
        if span:
            column -= span * np.round(column / span)
    return error


def segment_path(folder: Path, number: int) -> Path:
    return folder / f"journal-{number:08}.jnl"


def segment_paths(folder: Path) -> list[Path]:
    """Oldest first. Raises StorageError if there is none."""
    if not folder.is_dir():
        raise StorageError(f"{folder} is not a folder; expected a daemon's state_dir")
    if not (paths := list(numbered(folder, ".jnl").values())):
        raise StorageError(f"{folder} holds no journal; expected a daemon's state_dir")
    return paths


def encode_header(
    config: Config,
    checkpoint: bytes | None,
    model: Model | None,
    reference_cost: float | Array | None,
    portrait: Tree | None = None,
) -> bytes:
    """A simulator's run has no checkpoint, and may have a `portrait` instead."""
    header = {"config": stored_config(config), "checkpoint": checkpoint, "reference_cost": reference_cost}
    if portrait is not None:
        header["portrait"] = portrait
    return _START.pack(_MAGIC, VERSION) + _frame(header | {"model": model and model_tree(model)})


def encode_block(block: Block) -> bytes:
    return _frame([block.steps.tobytes(), block.events, block.costs])


class Segment:
    """One file, as far as it has been written. Raises DamagedError, or ConfigError if a later release wrote it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._data, self._dropped = memoryview(path.read_bytes()), 0
        """The file's bytes, but for so many at its start."""
        if len(self._data) < _START.size or self._data[: len(_MAGIC)] != _MAGIC:
            raise DamagedError("it does not start like a journal")
        _, self.version = _START.unpack_from(self._data)
        if (first := self._frame_at(_START.size)) is None:
            raise DamagedError("its header is cut short")
        if self.version > VERSION:
            raise ConfigError(f"{path} has format {self.version}; this dapctl reads up to {VERSION}; upgrade dapctl")
        self.header: Tree = first[0]
        self.config = load_config(self.header["config"])
        self._body = first[1]

    def blocks(self) -> Iterator[Block]:
        """A last block that is cut short is still being written, or its writer was killed; it is not damage."""
        return (block for block, _ in self._blocks())

    def follow(self) -> Iterator[Block]:
        """The blocks that no earlier call has given, from the file as it is now. The segment forgets them."""
        if self._dropped:
            with self.path.open("rb") as file:
                file.seek(self._dropped)
                self._data = memoryview(file.read())
        end = self._body
        try:
            for block, end in self._blocks():  # noqa: B007
                yield block
        finally:
            self._data, self._dropped, self._body = memoryview(b""), self._dropped + end, 0

    def _blocks(self) -> Iterator[tuple[Block, int]]:
        offset, row = self._body, step_type(self.config.plant)
        while frame := self._frame_at(offset):
            (steps, events, costs), offset = frame
            yield Block(np.frombuffer(steps, row), [Event(*event) for event in events], costs), offset

    def _frame_at(self, offset: int) -> tuple[Any, int] | None:
        start = offset + _FRAME.size
        if start > len(self._data):
            return None
        size, checksum = _FRAME.unpack_from(self._data, offset)
        body = self._data[start : start + size]
        if len(body) < size:
            return None
        if zlib.crc32(body, self.version) != checksum:
            raise DamagedError(f"the checksum at byte {self._dropped + offset} is wrong")
        return codec.unpack(bytes(body)), start + size


def _frame(tree: object) -> bytes:
    body = codec.pack(tree)
    return _FRAME.pack(len(body), zlib.crc32(body, VERSION)) + body
