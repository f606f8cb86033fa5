"""A policy at work: estimate, act, keep the limits, and review the tick.

There are two. `reference.py` does it readably in numpy, and `kernel/` does the same in C. This is what they share.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from itertools import chain
from math import inf
from typing import Self

import numpy as np

from dapctl.arrays import Array, Mask, Vector
from dapctl.config.plant import PlantConfig
from dapctl.loop.ahead import Ahead
from dapctl.practical.characterise.anchor import slopes
from dapctl.practical.design.plan import Horizon
from dapctl.practical.dynamics import Dynamics, growth
from dapctl.practical.history import Ticks
from dapctl.practical.policy import Policy
from dapctl.practical.run.authority import HUNTING, OPPOSITE, Authority
from dapctl.practical.run.envelope import Envelope
from dapctl.practical.run.preview import Preview, Skill
from dapctl.practical.run.ramp import Ramp
from dapctl.practical.run.tracker import Track
from dapctl.practical.settings import Settings

WILD_TICKS = 8
NEAR_STEADY = 1.5
_DISPLACED = 1.6
_GROWING = 0.05
"""Growth a tick that no passing transient explains."""


class Alarm(IntEnum):
    """Why the base policy must have the plant. The numbers are those of `policy_mode` in C."""

    NONE = 0
    NO_READING = 2
    UNEXPECTED = 3
    RUNAWAY = 4
    HUNTING = 5


ALARMS = {
    "the readings are far from anything that the model predicts": Alarm.UNEXPECTED,
    OPPOSITE: Alarm.RUNAWAY,
    HUNTING: Alarm.HUNTING,
}

Verdict = tuple[int, float, bool, bool]
"""An `Alarm`; the priced outputs' distance from their setpoints, in usual errors; whether a limit shaped the plan; and
whether its solver failed."""


@dataclass(frozen=True)
class Carried:
    """What a pilot hands on to the next."""

    backoff: Vector
    """As in `Envelope`."""
    borne: Vector
    """The fading mean of the applied action less the base policy's."""
    silences: list[int]
    """Ticks since each sensor's last reading."""
    ramp: Ramp
    innovations: Array = field(default_factory=lambda: np.zeros(0))
    """The keen law's memory. One of another length is dropped."""
    resting: Vector | None = None
    """Where the plant is not linear, the (x, u, d) that the last action aimed at; with u as a fading mean."""

    @classmethod
    def fresh(cls, plant: PlantConfig) -> Self:
        return cls(Envelope.of(plant).backoff, [0.0] * plant.inputs, [0] * plant.states, Ramp.at(plant.setpoint))


def check(policy: Policy, dynamics: Dynamics) -> None:
    """Raises ValueError unless the policy is finite, and holds its own model."""
    laws, robust, target = list(filter(None, (policy.keen, policy.robust.law))), policy.robust, policy.target
    gains = [gain for law in laws for gain in law.gains]
    parts = [dynamics.transition, policy.observer.gain, robust.L, target.free, target.moves, target.slope]
    parts += [part for law in laws for part in (law.M, law.errors)]
    parts += [part for gain in gains for part in (gain.K, gain.plan.by_state, gain.plan.by_memory)]
    if not all(np.isfinite(part).all() for part in parts):
        raise ValueError("it holds numbers that are not finite")
    if not (growth(np.array([dynamics.A + dynamics.B @ law.gains[0].K for law in laws]), 6) < _GROWING).all():
        raise ValueError("it does not stabilise its own model")


def needed(policy: Policy) -> Mask:
    """Whether each output is priced or limited."""
    wanted = policy.priced > 0
    wanted[policy.limited] = True
    return wanted


class Pilot(ABC):
    """Each tick calls `step` or `begin`, then `act`, `tether` if it is `tethered`, and `review`."""

    def __init__(self, policy: Policy, settings: Settings, patience: int) -> None:
        self.policy, self._settings, self.patience = policy, settings, patience
        self.exact, self.curved = policy.model.exact, bool(policy.model.characteriser)
        self.delay = 0 if self.exact else patience // 2
        """Ticks until an upset has shown its shape."""
        self.held_back = bool(policy.target.slope.any())
        """A limit held back the target when the policy was made."""
        self.tethered = policy.room < inf

    @abstractmethod
    def begin(self, x: Vector, applied: Vector, d: Vector, /) -> None:
        """Start with no knowledge of the ticks before, except the load and how far the model is to be trusted."""

    @abstractmethod
    def step(self, x: Vector, applied: Vector, d: Vector, blind: bool = False, /) -> None:
        """Take x[t], with NaN where a reading is missing, and (u, d)[t−1]. A `blind` tick is no evidence."""

    @abstractmethod
    def aim(self, old: Vector, new: Vector, /) -> None:
        """Turns that answer a new setpoint are no swing."""

    @abstractmethod
    def act(
        self, applied: Vector, d: Vector, setpoint: Vector, elapsed: int = 0, waits: list[int] | None = None,
        ahead: Ahead | None = None, skill: Skill | None = None,
    ) -> Vector:  # fmt: skip
        """The action before the hard limits. The arguments are as in `Observation`."""

    @abstractmethod
    def tether(self, u: Vector, base: Vector, applied: Vector, /) -> Vector:
        """The action, kept near those that the plant has lately borne."""

    @abstractmethod
    def review(
        self, x: Vector, applied: Vector, setpoint: Vector, elapsed: int, driving: bool, wary: bool, /
    ) -> tuple[float, Verdict | None]:
        """The energy of the innovations, in the variances that are to be expected; and a verdict.

        Unless it is `wary`, there is none if all went as predicted, with full authority and no limit in the way.
        """

    @property
    @abstractmethod
    def track(self) -> Track:
        """A copy."""

    @track.setter
    @abstractmethod
    def track(self, track: Track) -> None: ...

    @property
    @abstractmethod
    def authority(self) -> Authority:
        """Not to be changed in place."""

    @authority.setter
    @abstractmethod
    def authority(self, authority: Authority) -> None: ...

    @property
    @abstractmethod
    def carried(self) -> Carried: ...

    @carried.setter
    @abstractmethod
    def carried(self, carried: Carried) -> None: ...

    @property
    @abstractmethod
    def resting(self) -> Vector | None:
        """As in `Carried`."""

    @abstractmethod
    def straightened(self, commands: Vector, d: Vector) -> Vector:
        """The v that they would give next."""

    @abstractmethod
    def _crossed(self) -> list[tuple[int, int]]:
        """The side and the output of each limit that the last plan could not keep."""

    def follow(self, ticks: Ticks, *, begin: bool) -> None:
        """Run over recorded ticks. It has already seen the first, unless it is to `begin` there.

        It begins as if the plant were at rest. So the first half, in which the filters find out, is no evidence.
        """
        unfit = ticks.blind | (np.arange(len(ticks)) < begin * len(ticks) / 2)
        rows, before = (part.tolist() for part in (ticks.linked, unfit, ticks.x, ticks.applied, ticks.d)), None
        for linked, blind, x, applied, d in zip(*rows, strict=True):
            if linked and before is not None:
                self.step(x, applied, before, blind)
            elif begin or before is not None:
                self.begin(x, applied, d)
            before = d

    def words(self, alarm: int) -> str:
        if alarm != Alarm.NO_READING:
            return next(words for words, code in ALARMS.items() if code == alarm)
        plant = self._settings.plant
        i = np.flatnonzero(needed(self.policy) & np.greater(self.carried.silences, plant.x_timeout))[-1]
        return f"{plant.x_signals[i].name} has had no valid reading for over {plant.x_timeout} ticks"

    @property
    def keenness(self) -> float:
        return self.authority.keenness if self.policy.keen else 0.0

    @property
    def crossing(self) -> str | None:
        """The limits on outputs that the last plan could not keep, in words."""
        plant, places = self._settings.plant, [(("x_floor", "x_ceiling")[side], i) for side, i in self._crossed()]
        crossed = [f"{side} of {plant.x_signals[i].name}" if plant.x_names[i] else f"{side}[{i}]" for side, i in places]
        return f"{' and '.join(crossed)} cannot be kept; the violation is the least possible" if crossed else None

    @property
    def displaced(self) -> bool:
        """The plant is to rest where its gain or its speed is much unlike those that the policy was made for."""
        characteriser = self.policy.model.characteriser
        if not characteriser or not self._slopes or (resting := self.resting) is None:
            return False
        now = chain(*slopes(characteriser, resting, self._settings.unit))
        return any(not 1 / _DISPLACED < a / b < _DISPLACED for a, b in zip(now, self._slopes, strict=True))

    @cached_property
    def strength(self) -> float:
        """The size of the inputs' effect at the pace of feedback."""
        model = self.policy.model
        return float(np.linalg.norm(model.step_responses(self.patience // 2)[-1, :, : model.inputs])) + 1e-100

    @cached_property
    def effects(self) -> Array:
        """Of a step of each input on each output, by the time that feedback could have answered it."""
        model = self.policy.model
        return model.step_responses(self.patience)[-1, :, : model.inputs]

    @cached_property
    def _slopes(self) -> Vector:
        """At the operating point."""
        characteriser = self.policy.model.characteriser
        if not characteriser or characteriser.point is None:
            return []
        return list(chain(*slopes(characteriser, characteriser.point.tolist(), self._settings.unit)))

    @cached_property
    def _preview(self) -> Preview:
        return Preview(Horizon(self.policy.model, Dynamics.of(self.policy.model)))
