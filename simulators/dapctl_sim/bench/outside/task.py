"""A control task on a simulator that this project did not write."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array, Tree

Act = Callable[[Array, Array, Array | None], Array]
"""To an action, from the readings, their setpoints, and the last action as applied if that can differ."""

Row = tuple[Array, Array, Array]
"""A tick's setpoints, its action, and the readings that followed."""


@dataclass(frozen=True)
class Episode:
    """The arrays have a row for each tick."""

    setpoints: Array
    us: Array
    xs: Array
    tripped: bool
    """Whether the simulator's protection ended it."""

    @classmethod
    def of(cls, rows: list[Row], tripped: bool) -> "Episode":
        setpoints, us, xs = map(np.array, zip(*rows, strict=True))
        return cls(setpoints, us, xs, tripped)


@dataclass(frozen=True)
class Task:
    plant: Tree
    """The [plant] table that dapctl is given."""
    probe_share: float
    """Of each input's range."""
    error_units: list[float]
    """For each output, the error that costs 1 a tick. It is infinite for one that is only limited."""
    ticks: int
    play: Callable[[int, int, Act | None], Episode]
    """An episode, from its seed, its length, and what stands in for the simulator's own controller."""

    @property
    def ranges(self) -> Array:
        ranges: Array = np.subtract(self.plant["u_max"], self.plant["u_min"], dtype=float)
        return ranges

    @property
    def weights(self) -> Array:
        return 1 / np.array(self.error_units)

    def config(self, learning: Tree) -> Tree:
        """The cost is that of the guide: the absolute error, and 0.01 for a move of a tenth of an input's range."""
        return {
            "plant": self.plant,
            "cost": [
                {"kind": "l1", "on": "x", "weight": self.weights.tolist()},
                {"kind": "quadratic", "on": "du", "weight": (1 / self.ranges**2).tolist()},
            ],
            "learning": {"probe": (self.probe_share * self.ranges).tolist()} | learning,
        }

    def costs(self, episode: Episode) -> Array:
        """For each tick. Moves are left out, as the simulators' own controllers were not tuned to spare them."""
        costs: Array = np.abs(episode.xs - episode.setpoints) @ self.weights
        return costs

    def travel(self, episode: Episode) -> Array:
        """For each tick, how far the inputs moved, as shares of their ranges."""
        travel: Array = np.abs(np.diff(episode.us, axis=0, prepend=episode.us[:1])) @ (1 / self.ranges)
        return travel
