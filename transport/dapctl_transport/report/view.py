"""A stretch of a run, as the panels draw it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dapctl.arrays import Array, Indices
from dapctl_transport.report.clock import is_time
from dapctl_transport.report.decimate import Envelope, envelope
from dapctl_transport.report.scales import Labels, Scale, labelled, plain
from dapctl_transport.report.window import Window
from dapctl_transport.storage import Event, Journal

BUCKETS = 400

_PAUSE = 5.0
"""Usual ticks without a step that are drawn as a gap."""
_COVERED = 0.25
"""If steps fill less than this share of the time, they are drawn side by side."""


@dataclass(frozen=True)
class View:
    journal: Journal
    window: Window
    numbers: Array
    """The number of every step in the journal."""
    rows: slice
    name: str

    @property
    def steps(self) -> NDArray[Any]:
        return self.journal.steps[self.rows]

    @cached_property
    def timed(self) -> bool:
        """Whether the axis is even in time. Otherwise it is even in steps, as in lockstep or if the clock went back."""
        times, pauses = self._times, np.diff(self._times)
        if self.journal.config.service.lockstep or not self._dated or pauses.min() < -1.0 or not self._usual > 0:
            return False
        asked = np.isfinite([self.window.start, self.window.end]).all()
        return bool(asked or np.minimum(pauses, _PAUSE * self._usual).sum() > _COVERED * (times[-1] - times[0]))

    @cached_property
    def at(self) -> Array:
        """Where each step stands on the axis."""
        return np.maximum.accumulate(self._times) if self.timed else self.numbers[self.rows]

    @property
    def tick(self) -> float:
        """The room that a step takes on the axis."""
        return self._usual if self.timed else 1.0

    @cached_property
    def scale(self) -> Scale:
        return Scale(self.at[0] - self.tick, max(self.at[-1] + self.tick, self.at[0] + 10 * self.tick))

    @cached_property
    def gaps(self) -> Indices:
        """The steps that follow a pause which is long enough to see."""
        least = max(_PAUSE * self.tick, (self.at[-1] - self.at[0]) / BUCKETS)
        return np.flatnonzero(np.diff(self.at) > least) + 1

    @cached_property
    def events(self) -> list[Event]:
        start, stop, _ = self.rows.indices(len(self.numbers))
        return [event for event in self.journal.events if start <= event.index <= stop]

    def labels(self, columns: int = 1) -> Labels:
        """For so many charts side by side: clock times, or the steps' numbers where there are none."""
        scale, clock, most = self.scale, self.window.clock, {1: 10, 2: 6}.get(columns, 4)
        if not self._dated:
            return labelled(scale, most, plain)
        if self.timed:
            places = times = clock.round_times(scale.low, scale.high, most)
        else:
            rows = np.unique(((np.arange(most - 1) + 0.5) / (most - 1) * len(self.at)).astype(int))
            places, times = self.at[rows].tolist(), self._times[rows].tolist()
        return list(zip(places, clock.labels(times), strict=True))

    def step_of(self, event: Event) -> float:
        return float(self.numbers[min(event.index, len(self.numbers) - 1)])

    def place_of(self, event: Event) -> float:
        row = event.index - self.rows.indices(len(self.numbers))[0]
        before, after = self.at[np.clip([row - 1, row], 0, len(self.at) - 1)]
        return float(np.clip(event.time, before, after) if self.timed and is_time(event.time) else after)

    def envelope(self, values: Array, buckets: int = BUCKETS) -> Envelope:
        return envelope(self.at, values, buckets, self.gaps)

    @cached_property
    def _times(self) -> Array:
        return np.array(self.steps["time"])

    @cached_property
    def _dated(self) -> bool:
        """A simulator's run without a period has one time for all its steps."""
        first, last = self._times.min(), self._times.max()
        return bool(is_time(first) and is_time(last) and last > first)

    @cached_property
    def _usual(self) -> float:
        return float(np.median(np.diff(self._times)))


def views(journal: Journal, window: Window) -> list[View]:
    """The whole run, then its two ends step by step: learning happens at the start, and trouble is looked for last."""
    numbers = np.array(journal.steps["step"])
    if np.any(np.diff(numbers) <= 0):  # The count went back, as it does when an older checkpoint had to be used.
        numbers = numbers[0] + np.arange(len(numbers))
    stretches = {"Whole stretch" if np.isfinite([window.start, window.end]).any() else "Whole run": slice(None)}
    if len(numbers) > 2 * BUCKETS:
        stretches |= {f"First {BUCKETS} steps": slice(BUCKETS), f"Last {BUCKETS} steps": slice(-BUCKETS, None)}
    return [View(journal, window, numbers, rows, name) for name, rows in stretches.items()]
