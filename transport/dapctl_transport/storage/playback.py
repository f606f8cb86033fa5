"""Drives an engine through a segment, making the calls that the daemon made, in their order."""

import io
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import msgpack

from dapctl.arrays import Vector
from dapctl.checkpoint import Checkpoint, DamagedError
from dapctl.costs.terms import restored
from dapctl.errors import StepError
from dapctl.worker import read_answer
from dapctl_transport.storage.segment import Block, Event, Segment, StorageError


class Played(NamedTuple):
    step: int
    t: int
    recorded: Vector
    computed: Vector


class Playback:
    """No re-solve runs: the journal holds each answer, and when it came."""

    def __init__(self, segment: Segment) -> None:
        if segment.header["checkpoint"] is None:
            raise StorageError(f"{segment.path} is a simulator's record of a run; only a daemon's journal replays")
        checkpoint = Checkpoint.decode(segment.header["checkpoint"])
        self.engine, self.run = checkpoint.engine(), checkpoint.run
        self._segment = segment

    def steps(self) -> Iterator[Played]:
        """Raises DamagedError where the segment is; `engine` then stands after the last sound step."""
        for block in self._segment.blocks():
            yield from self._play(block)

    def _play(self, block: Block) -> Iterator[Played]:
        engine, events = self.engine, deque(block.events)
        costs = dict(msgpack.Unpacker(io.BytesIO(block.costs)))
        columns = (block.steps[name].tolist() for name in ("step", "t", "x", "u", "applied", "setpoint"))
        for row, (step, t, x, u, applied, setpoint) in enumerate(zip(*columns, strict=True)):
            while events and events[0].index == row and not events[0].fields.get("inside"):
                self._apply(events.popleft())
            if row in costs:
                engine.cost = restored(costs[row])
            try:
                engine.observe(x, None, setpoint, applied, int(t), named=True)
            except StepError as error:
                raise DamagedError(f"step {step:.0f} cannot follow the one before: {error}") from None
            while events and events[0].index == row:
                self._apply(events.popleft())
            action = engine.act()
            engine.learn()
            engine.events.clear()
            yield Played(int(step), int(t), u, action)
        for event in events:
            self._apply(event)
        engine.events.clear()

    def _apply(self, event: Event) -> None:
        engine, fields = self.engine, event.fields
        match event.name:
            case "job":
                engine.job()
            case "answer":
                engine.conclude(read_answer(fields["answer"]))
            case "refused" if fields.get("refusal"):
                engine.refuse(*fields["refusal"])
            case "reset":
                engine.reset()
            case "run":
                engine.reset()
                self.run = fields["run"]
            case "mode":
                engine.set_mode(fields["mode"])
            case "setpoint":
                engine.set_setpoint(fields["setpoint"])
            case "freeze":
                engine.set_frozen(fields["frozen"])
