"""A loop's recent steps at several resolutions, so that a slow cycle shows as well as a fast one."""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array
from dapctl.config.plant import PlantConfig
from dapctl.loop.engine import LONGEST_HOLD
from dapctl_transport.gaps import latest
from dapctl_transport.health.repeats import Repeats
from dapctl_transport.storage.segment import MODES, Steps, errors

ROWS = 384
STRIDES = 1, 4, 16, 64

_FACTOR = 4
_QUEUED = 32
"""Steps that may wait. Taking in many costs no more than taking in one."""
_MANUAL, _AUTO = MODES.index("manual"), MODES.index("auto")
_WILD = 1e100


@dataclass(frozen=True)
class Span:
    """Each row is the mean of `stride` steps, and the newest is last. A missing value is the one before."""

    stride: int
    errors: Array
    setpoints: Array
    inputs: Array
    disturbances: Array

    def __len__(self) -> int:
        return len(self.errors)

    def last(self, steps: int) -> "Span":
        rows = slice(max(len(self) - steps // self.stride, 0), None)
        return Span(self.stride, self.errors[rows], self.setpoints[rows], self.inputs[rows], self.disturbances[rows])

    def readings(self, i: int) -> Array:
        readings: Array = self.errors[:, i] + self.setpoints[:, i]
        return readings


class Record:
    """It starts afresh with a new run, after a long gap, and when the plant changes hands."""

    def __init__(self, plant: PlantConfig) -> None:
        self.plant = plant
        self.taken = 0
        """Steps, over fresh starts too."""
        self._queue: list[bytes] = []
        self._queued = 0
        self._tick, self.manual = np.nan, False
        self._restart()

    def take(self, steps: Steps) -> None:
        self._type = steps.dtype
        self._queue.append(steps.tobytes())
        self._queued += len(steps)
        self.taken += len(steps)
        if self._queued >= _QUEUED:
            self.catch_up()

    def catch_up(self) -> None:
        """Before anything is read."""
        if not self._queue:
            return
        steps = np.frombuffer(b"".join(self._queue), self._type)
        self._queue, self._queued = [], 0
        manual, elapsed = steps["mode"] == _MANUAL, np.diff(steps["t"], prepend=self._tick)
        breaks = np.flatnonzero((elapsed < 0) | (elapsed > LONGEST_HOLD) | np.diff(manual, prepend=self.manual))
        self._tick, self.manual = steps["t"][-1], bool(manual[-1])
        if len(breaks):
            self._restart()
            steps = steps[breaks[-1] :]
        self._add(steps)

    def spans(self) -> list[Span]:
        """The finest first."""
        dx, du = self.plant.states, self.plant.inputs
        return [
            Span(stride, table[:, :dx], table[:, dx : 2 * dx], table[:, 2 * dx : 2 * dx + du], table[:, 2 * dx + du :])
            for stride, table in zip(STRIDES, self._tables, strict=True)
        ]

    def _restart(self) -> None:
        plant = self.plant
        width = 2 * plant.states + plant.inputs + plant.disturbances
        self._tables = [np.zeros((0, width)) for _ in STRIDES]
        self._spare = self._tables[:]
        """Rows of each table that do not yet fill one of the next."""
        self.steps = self.steady = 0
        """Since the fresh start; and since the last test signal or fallback."""
        self.repeats = Repeats(plant.states)
        self.lowest, self.highest = np.full((2, plant.states), np.nan)

    def _add(self, steps: Steps) -> None:
        low, high = np.clip(self.plant.x_valid, -_WILD, _WILD).T
        valid = (steps["x"] >= low) & (steps["x"] <= high)
        readings = np.where(valid, steps["x"], np.nan)
        self.repeats.take(readings)
        self.lowest = np.fmin(self.lowest, np.fmin.reduce(readings))
        self.highest = np.fmax(self.highest, np.fmax.reduce(readings))
        unsteady = np.flatnonzero((steps["mode"] != _MANUAL) & (steps["mode"] != _AUTO))
        self.steady = len(steps) - 1 - int(unsteady[-1]) if len(unsteady) else self.steady + len(steps)
        self.steps += len(steps)

        # In manual, another's command comes as the applied action, one tick late.
        commands = steps["applied" if self.manual else "u"]
        off = np.where(valid, errors(steps, self.plant), np.nan)
        rows = self._filled(np.hstack([off, steps["setpoint"], commands, steps["d"]]))
        for level, table in enumerate(self._tables):
            self._tables[level] = np.concatenate([table, rows])[-ROWS:].copy()
            rows = np.concatenate([self._spare[level], rows])
            whole = len(rows) - len(rows) % _FACTOR
            self._spare[level] = rows[whole:].copy()
            if not whole:
                break
            rows = rows[:whole].reshape(-1, _FACTOR, rows.shape[1]).mean(1)

    def _filled(self, rows: Array) -> Array:
        """A signal that has never been heard takes its first value, or 0."""
        known = np.abs(rows) < _WILD
        if known.all():
            return rows
        rows = np.where(known, rows, np.nan)
        before = self._tables[0][-1:] if len(self._tables[0]) else np.nan_to_num(latest(rows[::-1])[-1:])
        return latest(np.vstack([before, rows]))[1:]
