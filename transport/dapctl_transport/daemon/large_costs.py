"""A cost that would take longer to check than a step may take is checked in a thread, while steps go on."""

from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from dapctl.costs import Cost
from dapctl.costs.batch import CostBatch
from dapctl.costs.parse import bulk
from dapctl.costs.reader import CostReader
from dapctl.errors import InputError

MOST_BULK = 10_000
"""Of a cost that is checked before the reply."""


class Checked(NamedTuple):
    sent: object
    cost: Cost
    batch: CostBatch


def is_large(cost: object) -> bool:
    return bulk(cost) > MOST_BULK


class LargeCosts:
    """One is checked at a time. Of those that come meanwhile, only the last is kept."""

    def __init__(self, states: int, inputs: int) -> None:
        self._sizes, self._reader = (states, inputs), CostReader(states, inputs)
        self._thread = ThreadPoolExecutor(1, "dapctl-costs")
        self._running: Future[Checked] | None = None
        self._waiting: object = None
        self.busy = False
        self.error: str | None = None
        """Why the last one was refused, until another cost has been taken."""

    def submit(self, cost: object) -> None:
        self._waiting, self.busy = cost, True

    def drop(self) -> None:
        """A later cost has been taken."""
        self._running = self._waiting = self.error = None
        self.busy = False

    def poll(self) -> Checked | None:
        """The one that has just passed, if any. Raises InputError for one that has just failed in a new way."""
        finished = None
        if self._running and self._running.done():
            finished, self._running = self._running, None
        if self._running is None and self._waiting is not None:
            self._running, self._waiting = self._thread.submit(self._check, self._waiting), None
        self.busy = self._running is not None
        if finished is None:
            return None
        try:
            checked, self.error = finished.result(), None
        except InputError as error:
            before, self.error = self.error, error.message
            if before != self.error:
                raise
            return None
        return checked

    def _check(self, sent: object) -> Checked:
        cost = self._reader.read(sent)
        return Checked(sent, cost, CostBatch([cost], *self._sizes))
