"""Notices that the plant is doing far worse than the policy predicted. The base policy then takes over."""

from dataclasses import dataclass
from math import hypot, sqrt

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.config.plant import PlantConfig
from dapctl.model import Model
from dapctl.practical.identify.likelihood import LAGS
from dapctl.practical.run.probe import Progress
from dapctl.practical.settings import Settings

_PROBATION = 100
"""First stages of the test signal for which a policy is tethered to a base gain."""
_FOLLOWING = 32
_FIRST_STAGES = 3
"""The tether starts to lengthen after so many first stages of the test signal."""
_WILD_TICKS = 8
_DOUBLINGS = 5
_SLOWING = 1.3
"""A response to a step doubles ever more slowly. In a runaway the last doubling takes at most so much longer."""
_PATIENCE = 200
"""A state that has not doubled its distance within this many ticks has settled, if somewhere else."""


def probation(model: Model | None, former: Model | None, progress: Progress, settings: Settings) -> int:
    """The age up to which a policy is tethered to the base policy.

    Without a gain to lose, that is only for the first fits. They know just the start of a response, or its size badly.
    So it is when the `former` model of a process has just been forgotten.
    """
    if settings.plant.has_gain:
        return _PROBATION * settings.probe_ticks
    if former and not former.exact:
        return 2 * LAGS
    if model is None or progress.round:
        return 0
    if model.exact:
        return _FIRST_STAGES * settings.probe_ticks * bool(model.poles.max() <= 1)
    return min(2 * progress.tick, LAGS)


def tether_room(model: Model, age: int, settings: Settings) -> Array:
    """The plant has borne departures of the probe's size. The room grows as the model's error shrinks.

    A regression's policy is cautious by design, and gets twice as much where no gain has to keep its hold.
    """
    cautious = model.exact and not settings.plant.has_gain
    return settings.unit * max(1.0 + cautious, sqrt(age / (_FIRST_STAGES * settings.probe_ticks)))


@dataclass
class Guard:
    """Distances are in the plant's spread, as that was when the state was last near its setpoint."""

    ages: list[int]
    """Ticks since each sensor's last reading."""
    scale: Vector
    level: float = 0.0
    intervals: tuple[int, ...] = ()
    """Ticks between the doublings of the distance so far."""
    since: int = 0
    departure: Vector | None = None
    """The fading mean of the applied action less the base policy's."""

    def tether(self, u: Vector, base: Vector, applied: Vector, room: Array) -> Vector:
        """The action, kept so near the base policy's that its gain can still recover the state, whatever the model.

        The `room` lies beyond the recent departure, so that loads and setpoints can still be met. The way back to the
        base policy is always open.
        """
        centre = np.array(self.departure or 0.0)
        centre = centre + (np.subtract(applied, base) - centre) / _FOLLOWING
        self.departure, low, high = centre.tolist(), np.minimum(centre, 0.0) - room, np.maximum(centre, 0.0) + room
        tethered: Vector = (base + np.clip(np.subtract(u, base), low, high)).tolist()
        return tethered

    def silent(self, x: Vector, elapsed: int, needed: list[int], plant: PlantConfig) -> str | None:
        """Why control cannot go on without some sensor, if so."""
        self.ages = [0 if value == value else age + elapsed for value, age in zip(x, self.ages, strict=True)]
        away = next((i for i in needed if self.ages[i] > plant.x_timeout), None)
        if away is None:
            return None
        return f"{plant.x_signals[away].name} has had no valid reading for over {plant.x_timeout} ticks"

    def watch(self, errors: Vector, scale: Vector, wild: int) -> str | None:
        """`errors` are the priced outputs' distances from their setpoints, and `scale` their spreads."""
        if wild > _WILD_TICKS:
            return "the readings are far from anything that the model predicts"
        if not self.level or len(scale) != len(self.scale):
            self.scale = scale
        distance = hypot(*[error / size for error, size in zip(errors, self.scale)]) / max(len(scale), 1) ** 0.5  # noqa: B905
        self.since += 1
        if distance > max(2 * self.level, 2.0):
            self.level, self.intervals, self.since = distance, (*self.intervals[1 - _DOUBLINGS :], self.since), 0
            if len(self.intervals) == _DOUBLINGS and self.intervals[-1] <= _SLOWING * self.intervals[1] + 1:
                return "the state is running away; an unstable plant needs a stabilising plant.gain"
        elif self.level and (distance < self.level / 4 or self.since > _PATIENCE):
            self.level, self.intervals, self.since = distance if distance > 2 else 0.0, (), 0
        return None

    def restart(self) -> None:
        """A new setpoint or a new run is no growth."""
        self.level, self.intervals = 0.0, ()
