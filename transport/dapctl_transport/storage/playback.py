"""Drives an engine through a segment, making the calls that the daemon made, in their order."""

import io
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import msgpack

from dapctl.arrays import Vector
from dapctl.checkpoint import Checkpoint, DamagedError
from dapctl.costs.terms import restored
from dapctl.errors import StepError
from dapctl.vectors import with_nones
from dapctl.worker import read_answer
from dapctl_transport.storage.segment import MODES, Block, Event, Segment, StorageError

_CORE = 3
"""The first format whose policies the profile `practical` can run."""


class Played(NamedTuple):
    step: int
    t: int
    recorded: Vector
    computed: Vector


def reproducible(segment: Segment) -> bool:
    """False for a daemon's segment whose policies were made by an earlier release's learner."""
    return (
        segment.version >= _CORE or segment.config.learning.profile == "paper" or segment.header["checkpoint"] is None
    )


class Playback:
    """No re-solve runs: the journal holds each answer, and when it came."""

    def __init__(self, segment: Segment) -> None:
        if segment.header["checkpoint"] is None:
            raise StorageError(f"{segment.path} is a simulator's record of a run; only a daemon's journal replays")
        checkpoint = Checkpoint.decode(segment.header["checkpoint"])
        self.engine, self.run = checkpoint.engine(), checkpoint.run
        self.exact = reproducible(segment)
        """If not, only the ticks are fed to the engine, and its actions mean nothing."""
        self._segment, self._policies, self._in_control = segment, self.engine.policy, False

    def run_to_end(self, pause: Callable[[], object] = lambda: None) -> DamagedError | None:
        """Leave the engine ready to go on after the last sound step. Returns the damage that followed it, if any.

        `pause` is called after each step.
        """
        damage = None
        try:
            for _ in self.steps():
                pause()
        except DamagedError as error:
            damage = error
        if not self.exact and self._in_control:
            self.engine.take_over(self._policies)
        return damage

    def steps(self) -> Iterator[Played]:
        """Raises DamagedError where the segment is; `engine` then stands after the last sound step."""
        for block in self._segment.blocks():
            yield from self._play(block)

    def _play(self, block: Block) -> Iterator[Played]:
        engine, events = self.engine, deque(block.events)
        costs = dict(msgpack.Unpacker(io.BytesIO(block.costs)))
        columns = (block.steps[name].tolist() for name in ("step", "t", "x", "u", "applied", "setpoint", "d"))
        for row, (step, t, x, u, applied, setpoint, d) in enumerate(zip(*columns, strict=True)):
            ahead = None
            while events and events[0].index == row and not events[0].fields.get("inside"):
                event = events.popleft()
                if event.fields.get("with_step"):
                    ahead = event.fields["ahead"]
                else:
                    self._apply(event)
            if row in costs:
                engine.cost = restored(costs[row])
            x, applied, d = map(with_nones, (x, applied, d))
            try:
                engine.observe(x, None, setpoint, applied, int(t), d, ahead, named=True)
            except StepError as error:
                raise DamagedError(f"step {step:.0f} cannot follow the one before: {error}") from None
            while events and events[0].index == row:
                self._apply(events.popleft())
            action = engine.act()
            engine.learn()
            engine.events.clear()
            yield Played(int(step), int(t), u, action)
        if len(block.steps):
            self._in_control = MODES[int(block.steps["mode"][-1])] != "probing"
        for event in events:
            self._apply(event)
        engine.events.clear()

    def _apply(self, event: Event) -> None:
        engine, fields = self.engine, event.fields
        match event.name:
            case "policy":
                self._policies = fields["policy"]
            case "job" if self.exact:
                engine.job()
            case "answer" if self.exact:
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
            case "ahead" if not fields.get("with_step"):
                engine.set_ahead(fields["ahead"])
            case "freeze":
                engine.set_frozen(fields["frozen"])
