"""The costs that the next policy is to serve."""

from collections import deque

from dapctl.arrays import Tree
from dapctl.costs import Cost
from dapctl.costs.parse import bulk
from dapctl.costs.terms import restored, stored

WINDOW = 512
_MOST_BULK = 200_000
_LASTING = 4
"""Repeats after which a new cost stands alone, if the cost seldom changes."""
_LASTING_AMID_CHANGES = 128


class RecentCosts:
    """The costs of the last ticks. Once one of them has lasted, it alone counts."""

    def __init__(self, first: Cost | None) -> None:
        self.costs: deque[Cost] = deque([first] if first else [], maxlen=WINDOW)
        self._last = first
        self._repeats = 0
        self._changes = 0
        """How often the cost has changed since one lasted for long."""

    @property
    def varying(self) -> bool:
        return len(self.costs) > 1

    def add(self, cost: Cost) -> bool:
        """Take a tick's cost. True if a re-solve should follow: it is the first, or has just proved lasting."""
        if cost is not self._last and cost != self._last:
            self._last, self._repeats, self._changes = cost, 1, self._changes + 1
            self._append(cost)
            return len(self.costs) == 1
        self._last, self._repeats = cost, self._repeats + 1
        if self._repeats == _LASTING_AMID_CHANGES:
            self._changes = 0
        if len(self.costs) == 1:
            return False
        if self._repeats >= _LASTING and self._changes <= 4:
            self.costs = deque([cost], maxlen=WINDOW)
            return True
        self._append(cost)
        return False

    def _append(self, cost: Cost) -> None:
        self.costs.append(cost)
        # Every job and checkpoint copies them, so fewer large ones are kept.
        room = max(_MOST_BULK // (bulk(cost) + 1), 2)
        while len(self.costs) > room:
            self.costs.popleft()

    def state(self) -> Tree:
        return {"costs": [stored(cost) for cost in self.costs], "repeats": self._repeats, "changes": self._changes}

    def restore(self, state: Tree) -> None:
        self.costs = deque(filter(None, map(restored, state["costs"])), maxlen=WINDOW)
        self._last = self.costs[-1] if self.costs else None
        self._repeats, self._changes = state["repeats"], state["changes"]
