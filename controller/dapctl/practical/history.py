"""All that has been seen, in bounded memory.

The latest ticks are kept as they came. Older ones are compressed for the regression, and the few blocks in which the
inputs moved most are kept whole too, so that no quiet spell, however long, makes the plant's response unknown.
"""

from array import array
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dapctl.arrays import Array, Indices, Mask, Vector
from dapctl.config.plant import PlantConfig
from dapctl.nonlinear.characteriser import Characteriser
from dapctl.practical.filters import filled, recursion
from dapctl.practical.screening import screened

RECENT_TICKS = 1024
"""At least so many of the latest ticks are kept. A change of the plant can be dated this far back."""
BLOCK = 512
HIGHLIGHTS = 3
_RARE = 3.0
_AFTERMATH = 16
"""Ticks that an unknown drive is taken to act for, beyond its dead time."""

UNLINKED, SERVED, SKIPPED, BLIND = 0.0, 1.0, 2.0, 3.0
"""How a tick follows the one before: after a gap; in the usual way; unasked for, with the last action held; or
with an action that is not known, or a measured disturbance whose reading is overdue."""


@dataclass(frozen=True)
class Ticks:
    """Consecutive records. Row t is (link, x[t], u[t−1], d[t], setpoint[t]). A missing reading is NaN."""

    table: Array
    plant: PlantConfig

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, part: slice) -> "Ticks":
        return Ticks(self.table[part], self.plant)

    @property
    def link(self) -> Array:
        return self.table[:, 0]

    @property
    def x(self) -> Array:
        return self.table[:, 1 : 1 + self.plant.states]

    @property
    def applied(self) -> Array:
        return self.table[:, 1 + self.plant.states :][:, : self.plant.inputs]

    @property
    def d(self) -> Array:
        return self.table[:, 1 + self.plant.states + self.plant.inputs : -self.plant.states]

    @property
    def setpoint(self) -> Array:
        return self.table[:, -self.plant.states :]

    @cached_property
    def linked(self) -> Mask:
        linked: Mask = (self.link != UNLINKED) & (np.arange(len(self)) > 0)
        return linked

    @cached_property
    def blind(self) -> Mask:
        return self.blinded(0)

    def blinded(self, dead_time: int) -> Mask:
        """The ticks that an unknown action or disturbance may have driven."""
        return np.convolve(self.link == BLIND, np.ones(dead_time + _AFTERMATH))[: len(self)] > 0

    @cached_property
    def drives(self) -> Array:
        """Row t is (u, d)[t−1], which led to x[t]."""
        d = np.where(self.linked[:, None], np.roll(self.d, 1, axis=0), self.d)
        for column in d.T:  # Before its first reading, a disturbance is taken to have had that value.
            unread = np.isnan(column)
            column[unread] = 0.0 if unread.all() else column[~unread][0]
        return np.hstack([self.applied, d])

    @cached_property
    def readings(self) -> Array:
        """x, with NaN for those that must not be learned from."""
        return screened(self.x)

    @cached_property
    def filled(self) -> Array:
        return filled(self.readings)

    @cached_property
    def conditions(self) -> Array:
        """Row t is (x, u, d)[t−1], with nothing missing."""
        return np.hstack([np.where(self.linked[:, None], np.roll(self.filled, 1, axis=0), self.filled), self.drives])

    def straightened(self, characteriser: Characteriser | None) -> "Ticks":
        """As the linear core behind the characteriser has seen them."""
        if not characteriser:
            return self
        straight = Ticks(self.table.copy(), self.plant)
        straight.x[:], straight.setpoint[:] = characteriser.outputs(self.x), characteriser.outputs(self.setpoint)
        straight.applied[:] = characteriser.actions(self.conditions, self.linked)
        vars(straight)["readings"] = characteriser.outputs(self.readings)
        return straight

    def transitions(self, depth: int) -> tuple[Array, Indices]:
        """Regression rows (1, x[t−1], …, x[t−depth], (u, d)[t−1], …, (u, d)[t−depth], x[t]), and the t of each.

        No row spans a gap or a missing reading within the configured lags. Deeper lags repeat the first tick after it.
        """
        x, drives, ticks = self.readings, self.drives, np.arange(len(self))
        sound = np.isfinite(x).all(1)
        since = np.maximum.accumulate(np.where(self.linked & ~self.blind & sound & np.roll(sound, 1), 0, ticks))
        t = np.flatnonzero(ticks - since >= self.plant.lags)
        past = np.maximum(t[:, None] - np.arange(depth), since[t, None] + 1)
        xs, us = x[past - 1].reshape(len(t), depth * x.shape[1]), drives[past].reshape(len(t), depth * drives.shape[1])
        return np.hstack([np.ones((len(t), 1)), xs, us, x[t]]), t


def high_pass(rows: Array, retention: float) -> Array:
    """Each row less the fading mean of those before it. A load that wanders drops out; the slopes stay."""
    if retention == 1 or not len(rows):
        return rows
    start = rows[: round(1 / (1 - retention))].mean(0)
    return recursion([retention], np.diff(rows, axis=0, prepend=start[None]))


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

    def without(self, columns: list[int]) -> Self:
        """What the rows say if the coefficients of `columns` may be anything."""
        rows = self.rows
        if not rows[:, columns].any():
            return self
        sizes = np.linalg.norm(rows, axis=0) + 1e-300
        for column in columns:
            size = np.linalg.norm(rows[:, column])
            if size > 1e-10 * sizes[column]:
                rows = rows - np.outer(rows[:, column], rows[:, column] @ rows / size**2)
        rows = rows.copy()
        rows[:, columns] = 0.0
        return type(self)(rows, max(self.count - len(columns), 0))

    def emptied(self) -> Self:
        return type(self)(self.rows[:0], 0)


@dataclass(frozen=True)
class Highlight:
    """A block of older ticks, and how many ticks came before it."""

    start: int
    table: Array


@dataclass(frozen=True)
class Record:
    """A history at one moment. `archive` stands for the `start` ticks before `recent`."""

    archive: Archive
    highlights: tuple[Highlight, ...]
    start: int
    recent: Array
    epoch: int = 0
    """How many ticks came before the last change of the plant."""

    @property
    def end(self) -> int:
        return self.start + len(self.recent)

    def ticks(self, plant: PlantConfig) -> Ticks:
        """The highlights, then the recent ticks."""
        parts, end = [], None
        for block in (*self.highlights, Highlight(self.start, self.recent)):
            parts.append(block.table.copy())
            if block.start != end:
                parts[-1][:1, 0] = UNLINKED
            end = block.start + len(block.table)
        return Ticks(np.vstack(parts), plant)

    def until(self, tick: int) -> Self:
        return replace(self, recent=self.recent[: max(tick - self.start, 0)].copy())

    def after(self, cut: "Cut", context: int, plant: PlantConfig) -> Self:
        """Without the readings before the cut. The actions of `context` ticks stay, as they may still be under way."""
        start = max(cut.start - context, self.start)
        recent = Ticks(self.recent[start - self.start :].copy(), plant)
        recent.x[: max(cut.start - start, 0)] = np.nan
        return type(self)(cut.archive, cut.highlights, start, recent.table, cut.start - cut.age)


@dataclass(frozen=True)
class Cut:
    """The plant changed at tick `start`. `archive` and `highlights` are what holds of earlier ticks."""

    archive: Archive
    start: int
    highlights: tuple[Highlight, ...] = ()
    age: int = 0
    """For how many ticks it had been known already, if it has changed back."""


class History:
    def __init__(self, plant: PlantConfig, depth: int, record: Record | None = None) -> None:
        """A `record` that was kept for more lags than `depth` goes on with those."""
        self._plant, self.depth = plant, depth
        drives = plant.inputs + plant.disturbances
        self._width = 1 + 2 * plant.states + drives
        columns = 1 + depth * (plant.states + drives) + plant.states
        self._older = record or Record(Archive(np.zeros((0, columns)), 0), (), 0, np.zeros((0, self._width)))
        if (spare := self._older.archive.rows.shape[1] - columns) >= 0:
            self.depth += spare // (plant.states + drives)
        else:  # Deeper rows can only be made from the ticks that were kept whole.
            older = replace(self._older, recent=self._older.recent[:0]).ticks(plant)
            rows = older.transitions(depth)[0] if len(older) else np.zeros((0, columns))
            self._older = replace(self._older, archive=Archive(rows[:0], 0).plus(rows).without([0]))
        self._values = array("d", self._older.recent.tobytes())
        self.end = self._older.end

    def append(self, link: float, x: Vector, applied: Vector, d: Vector, setpoint: Vector) -> None:
        self._values.fromlist([link, *x, *applied, *d, *setpoint])
        self.end += 1

    def extend(self, table: Array) -> None:
        self._values.frombytes(table.astype(float).tobytes())
        self.end += len(table)

    def record(self) -> Record:
        return replace(self._older, recent=self._table(0, self.end - self._older.start))

    def since(self, tick: int) -> Ticks:
        """The ticks from this one on, as far as they are recent."""
        start = self._older.start
        return Ticks(self._table(max(tick - start, 0), self.end - start), self._plant)

    @property
    def age(self) -> int:
        """Ticks since the last change of the plant."""
        return self.end - self._older.epoch

    @property
    def full(self) -> bool:
        return self.end - self._older.start >= RECENT_TICKS + BLOCK

    @property
    def overfull(self) -> bool:
        return self.end - self._older.start >= 2 * (RECENT_TICKS + BLOCK)

    def fold(self, retention: float) -> None:
        """Compress the oldest block. If the model in use lets the load wander, the archive forgets the load."""
        older, table = self._older, self._table(0, BLOCK)  # Or all that is left.
        rows = high_pass(Ticks(table, self._plant).transitions(self.depth)[0], retention)
        archive = (older.archive if retention == 1 else older.archive.without([0])).plus(rows)
        blocks = [*older.highlights, Highlight(older.start, table)]
        if len(blocks) > HIGHLIGHTS:
            del blocks[self._dullest(blocks)]
        self._drop(older.start + len(table), archive, tuple(blocks))

    def cut(self, cut: Cut, context: int) -> None:
        self._older = self.record().after(cut, context, self._plant)
        self._values = array("d", self._older.recent.tobytes())

    def resumed(self, start: int, retention: float) -> Cut:
        """The cut with which this history goes on from tick `start` of a later one. All of it is folded for that."""
        while self._older.start < self.end:
            self.fold(retention)
        # The blocks are dated back, so that none runs into the later ticks.
        shift = min(start - self.end - RECENT_TICKS, 0)
        blocks = tuple(Highlight(block.start + shift, block.table) for block in self._older.highlights)
        return Cut(self._older.archive, start, blocks, self.age)

    def _drop(self, start: int, archive: Archive, highlights: tuple[Highlight, ...]) -> None:
        start = max(start, self._older.start)
        del self._values[: (start - self._older.start) * self._width]
        self._older = Record(archive, highlights, start, self._older.recent[:0], self._older.epoch)

    def _dullest(self, blocks: list[Highlight]) -> int:
        """The block that says least: by how far the inputs moved in it, and how far it lies beyond all the others'
        operating points. Of two that are alike, the older.
        """
        each = [Ticks(block.table, self._plant) for block in blocks]
        spreads = np.array([ticks.drives.std(0) for ticks in each])
        points = np.nan_to_num([np.quantile(np.hstack([one.setpoint, one.d]), [0.1, 0.9], axis=0) for one in each])
        ends = points * [[-1], [1]]
        beyond = np.maximum(ends - np.sort(ends, axis=0)[-2], 0.0) / (ends.max(0).sum(0) + 1e-300)
        ages = np.array([self.end - block.start for block in blocks])
        return int((((spreads / (spreads.max(0) + 1e-300)).sum(1) + _RARE * beyond.sum((1, 2))) * ages**-0.25).argmin())

    def _table(self, first: int, last: int) -> Array:
        return np.frombuffer(self._values[first * self._width : last * self._width]).reshape(-1, self._width)
