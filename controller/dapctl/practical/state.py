"""What passes between the loop's half of the profile, the worker's half, and the checkpoint."""

from dataclasses import dataclass

from dapctl.arrays import Array, Vector
from dapctl.model import Model
from dapctl.practical.history import Cut, Record
from dapctl.practical.identify.select import Hints
from dapctl.practical.policy import Policy
from dapctl.practical.run.comparison import Comparison
from dapctl.practical.run.envelope import Envelope
from dapctl.practical.run.guard import Guard
from dapctl.practical.run.kalman import Estimate
from dapctl.practical.run.probe import Progress
from dapctl.practical.run.reversal import ReversalTest
from dapctl.practical.run.schedule import Schedule


@dataclass(frozen=True)
class Revision:
    """The result of a re-solve."""

    policy: Policy
    estimate: Estimate
    """The new model's state after the last tick of the snapshot."""
    end: int
    """How many ticks the snapshot had seen."""
    evident: tuple[bool, ...]
    """For each input, whether its effect stands out from the noise."""
    settled: tuple[bool, ...]
    """And whether the model before this one gave the same response to it."""
    hints: Hints
    cut: Cut | None
    former: Model | None
    """The model from before a cut, while later ones are compared with it to see whether the plant has changed."""


@dataclass(frozen=True)
class Running:
    """A policy in use."""

    policy: Policy
    estimate: Estimate
    innovations: Array


@dataclass(frozen=True)
class State:
    record: Record
    running: Running | None
    progress: Progress
    former: Model | None
    schedule: Schedule
    guard: Guard
    comparison: Comparison | None
    reversal: ReversalTest
    envelope: Envelope
    due: bool
    alarm: str | None
    tracking: bool
    """The estimator has seen the last tick."""
    recording: bool
    """So has the history."""
    setpoint: Vector
    d: Vector
    suggested: Vector | None
    hints: Hints
