"""What experience adds to the limits and the schedules. It outlives each policy."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from dapctl.arrays import Array, Indices, Vector
from dapctl.config.plant import PlantConfig
from dapctl.loop.ahead import Ahead
from dapctl.practical.run.constrain import Path
from dapctl.practical.run.preview import Skill

LEAST_SHARE = 0.2
"""Of the test signal."""

_RATE = 0.05
"""η at a risk of 2%. Rarer crossings each count for more."""
_WIDEST = 8.0
_CLEAR_OF_GUARD = 4.5
"""The least back-off from a limit at which the guard trips."""
_PRICE_MEMORY = 256


@dataclass
class Envelope:
    limited: Indices
    """The outputs that have had a floor or a ceiling."""
    backoff: Vector
    """How far the plan stays from each floor, then from each ceiling, in predicted standard deviations."""
    price: Array
    """The fading mean of the scheduled prices."""
    skill: Skill
    start: Array | None = None
    """The distance to each floor and ceiling when the test signal began."""

    def __post_init__(self) -> None:
        self.priced = bool(self.price.any())

    @classmethod
    def of(cls, plant: PlantConfig) -> Self:
        limited = np.flatnonzero(np.isfinite(plant.x_floor) | np.isfinite(plant.x_ceiling))
        backoff = np.maximum(-ndtri(plant.risk), least_backoff(plant)).tolist()
        return cls(limited, backoff, np.zeros(plant.inputs), Skill.unknown(plant.disturbances))

    def under(self, plant: PlantConfig) -> Self:
        """For edited limits. The margins start afresh, as they were corrected for another limit or risk."""
        fresh = self.of(plant)
        return replace(fresh, limited=np.union1d(self.limited, fresh.limited), price=self.price, skill=self.skill)

    def meet(self, ahead: Ahead | None, d: Vector, elapsed: int) -> bool:
        """Take a tick's schedules. True if their kinds of limit or price are not those that the policy was made for."""
        ahead, new = ahead or Ahead(), False
        if d:
            self.skill = self.skill.after(np.array(d), ahead.d, elapsed)
        if ahead.price is not None and ahead.price.any():
            if new := bool((ahead.price.any(0) & (self.price == 0)).any()):
                self.price = np.abs(ahead.price).mean(0)
            self.price, self.priced = self.price + (np.abs(ahead.price[0]) - self.price) / _PRICE_MEMORY, True
        elif self.priced:
            self.price, self.priced, new = 0 * self.price, False, True
        for rows in ahead.x_floor, ahead.x_ceiling:
            if rows is not None and len(self.limited) < rows.shape[1]:
                limited = np.union1d(self.limited, np.flatnonzero(np.isfinite(rows).any(0)))
                new, self.limited = new or len(limited) > len(self.limited), limited
        return new

    def probe_share(self, distances: Array) -> float:
        """How much of the test signal to play. It fades once half of the way to a floor or a ceiling is used up."""
        if self.start is None:
            self.start = distances
        if np.isinf(self.start).all():
            return 1.0
        self.start = np.where(np.isnan(self.start), distances, self.start)
        watched = np.isfinite(self.start) & (self.start > 0) & np.isfinite(distances)
        return float(np.clip((2 * distances[watched] / self.start[watched]).min(initial=1.0), LEAST_SHARE, 1.0))


def corrected(backoff: Vector, distances: Array, path: Path, limited: Indices, plant: PlantConfig) -> Vector:
    """margin += η (beyond − risk), for each limit that shaped the plan and could be kept."""
    if path.binding is None or path.crossed is None:
        return backoff
    near, steps, risk = distances[:, limited], np.zeros(distances.shape), plant.risk
    steps[:, limited] = backoff_rate(risk) * ((near < 0) - risk) * (path.binding & ~path.crossed & np.isfinite(near))
    margins: Vector = np.clip(backoff + steps.ravel(), least_backoff(plant), widest_backoff(risk)).tolist()
    return margins


def backoff_rate(risk: float) -> float:
    """η."""
    return min(_RATE * math.sqrt(0.02 / risk), 0.5)


def widest_backoff(risk: float) -> float:
    return max(_WIDEST, -float(ndtri(risk)))


def least_backoff(plant: PlantConfig) -> Array:
    guards = plant.x_min + plant.x_max
    return np.where(np.isfinite(guards) & np.equal(plant.x_floor + plant.x_ceiling, guards), _CLEAR_OF_GUARD, 0.0)


def distances(x: Vector, plant: PlantConfig, ahead: Ahead | None) -> Array:
    """From each reading down to its floor, and up to its ceiling: (2, states)."""
    floor = plant.x_floor if ahead is None or ahead.x_floor is None else ahead.x_floor[0]
    ceiling = plant.x_ceiling if ahead is None or ahead.x_ceiling is None else ahead.x_ceiling[0]
    return np.array([np.subtract(x, floor), np.subtract(ceiling, x)])
