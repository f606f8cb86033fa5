"""What the engine needs from a profile."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from dapctl.arrays import Array, Tree, Vector
from dapctl.costs import Cost
from dapctl.loop.ahead import Ahead
from dapctl.portrait import Portrait

Job = Callable[[], Tree]
"""A re-solve: a picklable pure function of a snapshot that it owns. It returns a plan.

A plan is the stored form of its result, as the pipe and the journal carry it. Every plan has "report", a flat mapping
of numbers, text and None for people to read (with "gap", the bound on the distance to the global optimum, or None),
and "model", which `dapctl.stored.model_of` reads. The rest belongs to the profile. An empty plan means that there
is too little to learn from so far.
"""


class Observation(NamedTuple):
    """A checked request."""

    x: Vector
    """The readings at this tick: NaN where there is none, and angles without their jumps."""
    applied: Vector
    """The action of the tick before."""
    d: Vector
    """The measured disturbances. One that is missing keeps its last value."""
    cost: Cost | None
    """That of the tick before."""
    elapsed: int
    """Ticks since the last observation, on all of which `applied` held; 0 if what happened between is not known."""
    ahead: Ahead | None = None
    waits: list[int] | None = None
    """Ticks for which each input with levels must still keep the one that it has."""
    blind: bool = False
    """The reading of a measured disturbance is overdue."""


@dataclass(frozen=True)
class Outcome:
    """How a re-solve ended: with a plan, or with the reason for having none."""

    plan: Tree | None = None
    error: str | None = None
    seconds: float = field(default=0.0, compare=False)


def run_job(job: Job) -> Outcome:
    start = time.perf_counter()
    try:
        return Outcome(plan=job(), seconds=time.perf_counter() - start)
    except Exception as error:  # Users' cost functions run here; no failure may reach the loop.
        return Outcome(error=f"{type(error).__name__}: {error}", seconds=time.perf_counter() - start)


class Learner(Protocol):
    """Each tick calls `observe`, `propose` and `learn`, in that order. All of it is deterministic.

    A job may be taken, and its plan adopted, between `observe` and `propose` or between ticks; any number of ticks
    may pass while it runs.
    """

    due: bool
    """A re-solve is wanted."""
    probing: bool
    """The proposal is a test signal."""
    alarm: str | None
    """Why the proposal must not be used now. The engine clears it."""

    events: list[tuple[str, Tree]]
    """What people should hear of, as (name, fields). The engine's driver empties it."""

    def observe(self, seen: Observation) -> None: ...

    def propose(self, base: Callable[[], Vector]) -> Vector:
        """The whole action, before the hard limits. `base` gives that of the base policy."""

    def learn(self) -> None:
        """Work that can wait until the action has been sent."""

    def aim(self, setpoint: Vector) -> None:
        """Follow this setpoint from the next proposal on."""

    def steer(self, *, driving: bool, frozen: bool) -> None:
        """Whether the proposals reach the plant, and whether learning is suspended."""

    def prime(self, xs: Array, us: Array, ds: Array) -> None:
        """Take in a recording, a tick a row, with NaN in its gaps; become due. May raise InputError."""

    def job(self) -> Job:
        """Snapshot a re-solve, and stop being due."""

    def adopt(self, plan: Tree) -> None:
        """Check a plan and switch to it. Raise ValueError, changing nothing, if it is unsound."""

    def take_over(self) -> Tree:
        """Go on in control where an earlier release was: solve at once, and play no test signal. Returns the report."""

    def portrait(self) -> Portrait | None: ...

    def reconsider(self) -> None:
        """The state was restored under an edited configuration."""

    def keep_costs(self, other: "Learner") -> None:
        """Take the costs that `state` left out from the learner whose state was restored."""

    def status(self) -> Tree:
        """A flat mapping of plain values."""

    def state(self) -> Tree:
        """A copy of all that is needed to go on exactly."""

    def restore(self, state: Tree) -> None:
        """From `state` of this release or of any earlier one."""
