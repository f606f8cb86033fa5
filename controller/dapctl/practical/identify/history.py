"""All that has been seen, in bounded memory: the latest ticks as they came, and older ones compressed."""

from array import array
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dapctl.arrays import Array, Tree, Vector
from dapctl.config.plant import PlantConfig
from dapctl.practical.identify.screening import CONTEXT, suspect_readings

KEPT_TICKS = 1536
"""Ticks kept as they came. A change of the plant can be dated this far back."""
MOST_TICKS = KEPT_TICKS + 1024


@dataclass(frozen=True)
class Ticks:
    """Consecutive records. Row t is (linked to the row before?, x[t], u[t−1], setpoint[t])."""

    table: Array
    plant: PlantConfig

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, part: slice) -> "Ticks":
        return Ticks(self.table[part], self.plant)

    @property
    def x(self) -> Array:
        return self.table[:, 1 : 1 + self.plant.states]

    @property
    def applied(self) -> Array:
        return self.table[:, 1 + self.plant.states : -self.plant.states]

    @property
    def setpoint(self) -> Array:
        return self.table[:, -self.plant.states :]

    def transitions(self, depth: int) -> tuple[Array, NDArray[np.intp]]:
        """Regression rows (1, x[t−1], …, x[t−depth], u[t−1], …, u[t−depth], x[t]), and the t of each.

        No row spans a gap or a suspect reading within the configured lags. Deeper lags repeat the first tick after it.
        """
        x, u, ticks = self.x, self.applied, np.arange(len(self))
        sound = ~suspect_readings(x)
        linked = (self.table[:, 0] > 0) & sound & np.roll(sound, 1)
        since = np.maximum.accumulate(np.where(linked, 0, ticks))
        t = np.flatnonzero(ticks - since >= self.plant.lags)
        past = np.maximum(t[:, None] - np.arange(depth), since[t, None] + 1)
        xs, us = x[past - 1].reshape(len(t), depth * x.shape[1]), u[past].reshape(len(t), depth * u.shape[1])
        return np.hstack([np.ones((len(t), 1)), xs, us, x[t]]), t


@dataclass(frozen=True)
class Archive:
    """A few rows with the same second moments as `count` regression rows.

    A QR factor, since plain sums of squares lose the digits of data that sit far from zero.
    """

    rows: Array
    count: int

    def plus(self, rows: Array) -> Self:
        root = np.asarray(np.linalg.qr(np.vstack([self.rows, rows]), mode="r"))
        return type(self)(root, self.count + len(rows))

    def emptied(self) -> Self:
        return type(self)(self.rows[:0], 0)


class History:
    def __init__(self, plant: PlantConfig, depth: int) -> None:
        self._plant, self._depth = plant, depth
        self._width = 1 + 2 * plant.states + plant.inputs
        self._values = array("d")
        self._overlap = plant.lags + CONTEXT
        self.archive = Archive(np.zeros((0, 1 + depth * (plant.states + plant.inputs) + plant.states)), 0)
        self.start = 0
        """How many ticks came before the first one kept."""
        self.end = 0

    def append(self, linked: bool, x: Vector, applied: Vector, setpoint: Vector) -> None:
        self._values.fromlist([linked, *x, *applied, *setpoint])
        self.end += 1

    def extend(self, table: Array) -> None:
        self._values.frombytes(table.astype(float).tobytes())
        self.end += len(table)
        self.fold()

    def latest(self) -> Ticks:
        return self._oldest(self.end - self.start)

    def fold(self) -> None:
        """Move the oldest ticks to the archive, once there are enough of them."""
        surplus = self.end - self.start - KEPT_TICKS
        if self.end - self.start >= MOST_TICKS:
            rows, t = self._oldest(surplus + self._overlap).transitions(self._depth)
            self.replace(self.archive.plus(rows[t < surplus + self._plant.lags]), self.start + surplus)

    def replace(self, archive: Archive, start: int) -> None:
        """Let `archive` stand for every tick before `start`."""
        del self._values[: max(0, start - self.start) * self._width]
        self.archive, self.start = archive, max(start, self.start)

    def state(self) -> Tree:
        archive = self.archive
        return {"ticks": self.latest().table, "start": self.start, "archive": archive.rows, "count": archive.count}

    def restore(self, state: Tree) -> None:
        self._values = array("d", state["ticks"].tobytes())
        self.archive = Archive(state["archive"], state["count"])
        self.start, self.end = state["start"], state["start"] + len(state["ticks"])

    def _oldest(self, count: int) -> Ticks:
        return Ticks(np.frombuffer(self._values[: count * self._width]).reshape(-1, self._width), self._plant)
