"""A stretch of a run, as the panels draw it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dapctl.arrays import Array
from dapctl_transport.report.decimate import Envelope, envelope
from dapctl_transport.report.scales import Scale
from dapctl_transport.storage import Event, Journal

BUCKETS = 400


@dataclass(frozen=True)
class View:
    journal: Journal
    numbers: Array
    """The number of every step in the journal."""
    rows: slice
    name: str

    @property
    def steps(self) -> NDArray[Any]:
        return self.journal.steps[self.rows]

    @property
    def at(self) -> Array:
        return self.numbers[self.rows]

    @property
    def scale(self) -> Scale:
        return Scale(self.at[0] - 1, max(self.at[-1] + 1, self.at[0] + 10))

    @property
    def events(self) -> list[Event]:
        start, stop, _ = self.rows.indices(len(self.numbers))
        return [event for event in self.journal.events if start <= event.index <= stop]

    def step_of(self, event: Event) -> float:
        return float(self.numbers[min(event.index, len(self.numbers) - 1)])

    def envelope(self, values: Array, buckets: int = BUCKETS) -> Envelope:
        return envelope(self.at, values, buckets)


def views(journal: Journal) -> list[View]:
    """The whole run, then its two ends step by step: learning happens at the start, and trouble is looked for last."""
    numbers = np.array(journal.steps["step"])
    if np.any(np.diff(numbers) <= 0):  # The count went back, as it does when an older checkpoint had to be used.
        numbers = numbers[0] + np.arange(len(numbers))
    found = [View(journal, numbers, slice(None), "Whole run")]
    if len(numbers) > 2 * BUCKETS:
        found.append(View(journal, numbers, slice(BUCKETS), f"First {BUCKETS} steps"))
        found.append(View(journal, numbers, slice(-BUCKETS, None), f"Last {BUCKETS} steps"))
    return found
