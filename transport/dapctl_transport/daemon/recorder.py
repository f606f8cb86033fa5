"""What happened, gathered cheaply after each reply, and passed on in blocks to the monitor and the journal."""

import struct
import time
from typing import Any

import msgpack
import numpy as np

from dapctl.arrays import Tree
from dapctl.checkpoint import Checkpoint
from dapctl.costs import Cost
from dapctl.loop.engine import ROUTINE, Engine
from dapctl_transport.daemon.log import Log
from dapctl_transport.daemon.monitor import Monitor
from dapctl_transport.storage.segment import MODES, Block, Event, encode_block, encode_header, step_type
from dapctl_transport.storage.writer import Writer

BLOCK_STEPS = 1024
BLOCK_COSTS = 256
SEGMENT_STEPS = 20_000
"""Bounds the replay that a restart needs."""
SEGMENT_SECONDS = 3600.0
RETRY_SECONDS = 2.0

_BLOCK_BYTES = 1 << 16
_MODE_NUMBERS = {mode: number for number, mode in enumerate(MODES)}


class Recorder:
    """With no `writer` nothing is stored, but the monitor is still fed."""

    def __init__(self, engine: Engine, run: str | None, writer: Writer | None, log: Log) -> None:
        self.monitor = Monitor(engine.config)
        self._engine, self._run, self._writer, self._log = engine, run, writer, log
        self._type = step_type(engine.config.plant)
        self._pack_row = struct.Struct(f"<{self._type.itemsize // 8}d").pack
        self._pack = msgpack.Packer().pack
        self._rows: list[bytes] = []
        self._events: list[Event] = []
        self._cost = engine.cost
        self._costs: list[tuple[int, Cost | None]] = [(0, engine.cost)]
        self._cost_bytes = bytearray()
        self._bulk = 0
        """Bytes of costs and schedules in the block."""
        self._fault: str | None = None
        self.monitor.assume(engine.model())
        self._begin_segment()

    @property
    def storage(self) -> str:
        return "off" if self._writer is None else "failing" if self._writer.fault else "ok"

    def status(self) -> Tree:
        writer = self._writer
        return {"storage": self.storage, "storage_error": writer and writer.fault, "stored": writer and writer.stored}

    def step(self, latency: float) -> None:
        engine, rows = self._engine, self._rows
        if engine.cost is not self._cost:
            self._cost = engine.cost
            self._costs.append((len(rows), engine.cost))
            packed = self._pack(self._costs[-1])
            self._cost_bytes += packed
            self._bulk += len(packed)
        head = engine.steps, time.time(), engine.tick, latency, _MODE_NUMBERS[engine.mode], engine.policy, engine.charge
        rows.append(
            self._pack_row(*head, *engine.x or (), *engine.action, *engine.reported, *engine.setpoint, *engine.d)
        )
        if len(rows) >= BLOCK_STEPS or len(self._costs) > BLOCK_COSTS or self._bulk > _BLOCK_BYTES:
            self.flush()

    def schedules(self) -> None:
        """Those of the step that is being served. Replay needs them in its block, so no flush may come before it."""
        if schedules := self._engine.schedules:
            self.event("ahead", ahead=schedules, with_step=True)
            self._bulk += sum(rows.nbytes for rows in schedules.values())

    def event(self, name: str, /, **fields: Any) -> None:
        """For the journal alone."""
        if name == "run":
            self._run = fields["run"]
        self._events.append(Event(len(self._rows), time.time(), name, fields))

    def note(self, level: str, name: str, /, **fields: Any) -> None:
        """For the log and the journal."""
        self._log.write(level, name, **fields)
        self.event(name, **fields)

    def engine_events(self) -> None:
        """Move those that the engine has gathered to the log and the journal."""
        for name, fields in self._engine.events:
            self.note("info" if name in ROUTINE else "warning", name, **fields)
        self._engine.events.clear()

    def commit(self) -> None:
        """After an operator's command, which a restart must either know of, or know to have missed."""
        self.flush()
        if self._writer:
            self._writer.commit(manual=self._engine.mode == "manual", recorded=not self._broken)

    def switch_to(self, engine: Engine) -> None:
        """An engine with another configuration. A segment has one configuration, so a new one begins."""
        self.flush()
        self._engine, self._cost, self._costs = engine, engine.cost, [(0, engine.cost)]
        self.monitor.reconfigure(engine.config)
        self.monitor.assume(engine.model())
        if self._writer:
            self._writer.allowance = engine.config.service.journal_mb * 1e6
        self._begin_segment()

    def flush(self) -> None:
        if not (self._rows or self._events):
            return
        block = Block(np.frombuffer(bytearray().join(self._rows), self._type), self._events, bytes(self._cost_bytes))
        costs, self._bulk = self._costs, 0
        self._rows, self._events, self._costs, self._cost_bytes = [], [], [(0, self._cost)], bytearray()
        if len(block.steps):
            self.monitor.take(block.steps, costs)
        if self._writer and not self._broken:
            self._writer.append(encode_block(block))
            self._unsaved = True

    def tend(self, between_ticks: bool) -> None:
        """Twice a second: an idle loop must not keep its last steps to itself."""
        self.flush()
        if self._writer is None or not between_ticks:
            return
        fault, age = self._writer.fault, time.monotonic() - self._begun
        if fault != self._fault:
            self._fault = fault
            if fault:
                self._log.write("error", "storage_failed", reason=f"{fault}; control goes on, unrecorded")
            else:
                self.note("info", "storage_recovered")
        long = self._engine.steps - self._first_step >= SEGMENT_STEPS or (self._unsaved and age > SEGMENT_SECONDS)
        if (age > RETRY_SECONDS) if fault or self._broken else (long or self._writer.full):
            self._begin_segment()

    def break_segment(self) -> None:
        """What follows would not replay from what has been recorded, so it waits for a new segment."""
        self.flush()
        self._broken = True

    def close(self, between_ticks: bool) -> None:
        """In the middle of a tick there is no state to store, but the journal has all up to the tick before."""
        self.flush()
        if self._writer:
            self._writer.close(Checkpoint.of(self._engine, self._run).encode() if between_ticks else None)

    def _begin_segment(self) -> None:
        self._begun, self._first_step = time.monotonic(), self._engine.steps
        if self._writer:
            checkpoint = Checkpoint.of(self._engine, self._run).encode()
            header = encode_header(self._engine.config, checkpoint, self._engine.model(), None)
            self._writer.begin(header, checkpoint, manual=self._engine.mode == "manual")
        self._unsaved = self._broken = False
