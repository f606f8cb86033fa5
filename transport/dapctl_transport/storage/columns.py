"""A journal as columns, for reports and exports; and a simulator's columns as a journal."""

import contextlib
import os
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dapctl.arrays import Array, Tree
from dapctl.checkpoint import Checkpoint, DamagedError, numbered, write_atomically
from dapctl.config import Config
from dapctl.config.plant import PlantConfig
from dapctl.model import Model
from dapctl.stored import model_of
from dapctl.worker import read_answer
from dapctl_transport.storage.scheduled import configured_column, in_force, scheduled_columns
from dapctl_transport.storage.segment import (
    MODES,
    Block,
    Event,
    Segment,
    Steps,
    StorageError,
    encode_block,
    encode_header,
    segment_path,
    segment_paths,
    step_type,
)

_RUN_BLOCK_BYTES = 16 << 20


@dataclass(frozen=True)
class Journal:
    config: Config
    steps: Steps
    """A row a step, with the fields of `step_type`. Here `cost` is that of the row's own tick, or NaN if unknown."""
    events: list[Event]
    model: Model | None
    """The newest one."""
    reference_cost: float | Array | None
    """A known-model controller's mean cost, or its cost at each step on the same noise."""
    scheduled: dict[str, Array]
    """Those of "price", "x_floor" and "x_ceiling" that were ever scheduled, with a row a step."""
    plants: list[tuple[int, PlantConfig]] = field(default_factory=list)
    """Each [plant] table that was in force, with the row from which it was. `config` has the last."""

    def configured(self, key: str) -> Array:
        """A vector of [plant], such as "u_max", with a row a step."""
        return configured_column(self.plants or [(0, self.config.plant)], key, len(self.steps))

    def limits(self) -> tuple[Array, Array]:
        """The floors and the ceilings, with a row a step."""
        floors, ceilings = (self.scheduled.get(name, self.configured(name)) for name in ("x_floor", "x_ceiling"))
        return floors, ceilings


class Excerpt:
    """What a journal takes from one segment. Raises FileNotFoundError, as a running daemon drops old segments."""

    def __init__(self, path: Path) -> None:
        self.path, self.rows, self.packed = path, 0, bytearray()
        self.events: list[Event] = []
        self.adopted: bytes | None = None
        """The last answer of the worker that became a policy."""
        self.segment: Segment | None = None
        """None if its header is damaged."""
        self._answer: bytes | None = None
        self._damaged = False
        self.catch_up()

    def catch_up(self) -> None:
        """Take in what has been written since."""
        try:
            if not self._damaged:
                self.segment = self.segment or Segment(self.path)
                for block in self.segment.follow():
                    self._take(block)
        except DamagedError as error:
            self._damaged, reason = True, f"{self.path.name}: {error}"
            self.events.append(Event(self.rows, self.path.stat().st_mtime, "damaged", {"reason": reason}))

    def _take(self, block: Block) -> None:
        for event in block.events:
            if event.name == "answer":
                self._answer = event.fields["answer"]
            elif event.fields.get("code") != "bad_config":  # Format 2 has this beside "reload_refused".
                self.adopted = self._answer if event.name == "policy" else self.adopted
                self.events.append(event._replace(index=self.rows + event.index))
        self.packed += block.steps.data
        self.rows += len(block.steps)


def read_journal(folder: str | os.PathLike[str]) -> Journal:
    """All that is sound; a "damaged" event marks what is not. Raises StorageError if nothing is."""

    def excerpts() -> Iterator[Excerpt]:
        for path in segment_paths(Path(folder)):
            with contextlib.suppress(FileNotFoundError):
                yield Excerpt(path)

    return joined(excerpts(), Path(folder))


def joined(excerpts: Iterable[Excerpt], folder: Path) -> Journal:
    """Of segments that follow each other. Raises StorageError if none is sound."""
    packed = bytearray()
    events: list[Event] = []
    segment: Segment | None = None
    stored = adopted = None
    plants: list[tuple[int, PlantConfig]] = []
    rows = 0
    for excerpt in excerpts:
        if excerpt.segment:
            previous, segment = segment, excerpt.segment
            if previous and step_type(previous.config.plant) != step_type(segment.config.plant):
                raise StorageError(f"{folder} holds the journals of two different plants")
            if not plants or plants[-1][1] != segment.config.plant:
                plants.append((rows, segment.config.plant))
            if not previous and segment.version > 1 and segment.header["checkpoint"] is not None:
                try:
                    events.append(in_force(Checkpoint.decode(segment.header["checkpoint"]).state))
                except DamagedError as error:
                    events.append(Event(rows, 0.0, "damaged", {"reason": f"{excerpt.path.name}: {error}"}))
            if segment.header["model"] is not None:
                stored, adopted = segment.header["model"], None
        events += [event._replace(index=rows + event.index) for event in excerpt.events]
        packed += excerpt.packed
        rows, adopted = rows + excerpt.rows, excerpt.adopted or adopted
    if segment is None:
        raise StorageError(f"{folder} holds no sound journal" + "".join(f"; {e.fields['reason']}" for e in events[:1]))

    steps = np.frombuffer(packed, step_type(segment.config.plant))
    if segment.header["checkpoint"] is not None:  # A daemon learns each cost a tick late.
        steps["cost"][:-1], steps["cost"][-1:] = steps["cost"][1:], np.nan
    if adopted and (plan := read_answer(adopted).plan):
        stored = plan["model"]
    model = None if stored is None else model_of(stored, segment.config.plant.inputs)
    scheduled = scheduled_columns(events, steps["t"], plants)
    events = [event for event in events if event.name != "ahead"]
    return Journal(segment.config, steps, events, model, segment.header["reference_cost"], scheduled, plants)


def write_run(
    folder: str | os.PathLike[str],
    config: Config,
    *,
    x: ArrayLike,
    u: ArrayLike,
    cost: ArrayLike,
    setpoint: ArrayLike | None = None,
    d: ArrayLike | None = None,
    latency: ArrayLike | None = None,
    mode: ArrayLike | None = None,
    policy: ArrayLike | None = None,
    events: Iterable[Event] = (),
    model: Model | None = None,
    reference_cost: float | Array | None = None,
    portrait: Tree | None = None,
) -> None:
    """Store a run that was seen from the plant's side, a row a step. It replaces the one stored there before.

    `portrait` is what `Client.model` returned. It gives the report the model's uncertainty and the margins.
    """
    folder, plant = Path(folder), config.plant
    if numbered(folder, ".ckpt") or numbered(folder, ".jnl").keys() - {0}:
        raise StorageError(f"{folder} is a daemon's state folder; store the run in another one")
    steps = np.zeros(len(np.asarray(x)), step_type(plant))
    steps["t"] = np.arange(len(steps))
    steps["step"], steps["time"] = steps["t"] + 1, time.time() + (steps["t"] - len(steps)) * (plant.period or 0.0)
    steps["x"], steps["u"], steps["cost"] = x, u, cost
    steps["applied"][:1], steps["applied"][1:] = plant.u_rest, steps["u"][:-1]
    steps["setpoint"] = plant.setpoint if setpoint is None else setpoint
    steps["d"] = np.nan if d is None else d
    steps["latency"] = np.nan if latency is None else latency
    steps["mode"] = MODES.index("auto") if mode is None else mode
    steps["policy"] = 0 if policy is None else policy

    blocks = [Block(steps[:0], list(events), b"")]
    blocks += [Block(part, [], b"") for part in np.array_split(steps, 1 + steps.nbytes // _RUN_BLOCK_BYTES)]
    folder.mkdir(parents=True, exist_ok=True)
    header = encode_header(config, None, model, reference_cost, portrait)
    write_atomically(segment_path(folder, 0), b"".join([header, *map(encode_block, blocks)]))
