"""What passes between the loop's half of the profile, the worker's half, and the checkpoint."""

from dataclasses import dataclass

from dapctl.arrays import Array, Vector
from dapctl.practical.compete import Contest
from dapctl.practical.history import Cut, Record
from dapctl.practical.identify.memory import Regime
from dapctl.practical.policy import Policy
from dapctl.practical.run.envelope import Envelope
from dapctl.practical.run.overload import Overload
from dapctl.practical.run.probe import Doubts, Progress
from dapctl.practical.run.ramp import Ramp
from dapctl.practical.run.schedule import Schedule
from dapctl.practical.run.tracker import Track


@dataclass(frozen=True)
class Revision:
    """The result of a re-solve."""

    policy: Policy
    track: Track
    """What the new policy knows after the last tick of the snapshot."""
    end: int
    """How many ticks the snapshot had seen."""
    doubts: Doubts
    contest: Contest
    cut: Cut | None
    regimes: tuple[Regime, ...] | None
    """None if they are as they were."""
    tables: bytes | None = None
    """The kernel's, if the worker had that. They follow from the policy, so no checkpoint holds them."""


@dataclass(frozen=True)
class Running:
    """A policy in use."""

    policy: Policy
    track: Track
    innovations: Array
    resting: Vector | None = None
    """As in `Pilot`."""


@dataclass(frozen=True)
class State:
    record: Record
    regimes: tuple[Regime, ...]
    contest: Contest
    running: Running | None
    progress: Progress
    overload: Overload
    schedule: Schedule
    envelope: Envelope
    silences: list[int]
    """Ticks since each sensor's last reading."""
    borne: Vector
    """The fading mean of the applied action less the base policy's."""
    due: bool
    alarm: str | None
    tracking: bool
    """The tracker has seen the last tick."""
    recording: bool
    """So has the history."""
    setpoint: Vector
    d: Vector
    suggested: Vector | None
    ramp: Ramp | None = None
