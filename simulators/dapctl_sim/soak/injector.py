"""Which fault comes when. There is one at a time, and the next waits until the last is overcome."""

import itertools
from collections.abc import Iterator

from numpy.random import Generator

from dapctl_sim.soak.faults import FAULTS, KILLS, Fault, Ticks, back_in_auto
from dapctl_sim.soak.rig import Rig

KILLS_BETWEEN = 0.01, 0.05
"""Shares of the run. The last process then has as long again to warm up before the baseline."""


class Injector:
    def __init__(self, rig: Rig, rng: Generator, kills: int) -> None:
        self._rig, self._rng = rig, rng
        doomed = KILLS * kills
        self._kills = sorted(zip(rng.uniform(*KILLS_BETWEEN, len(doomed)), doomed, strict=True), key=lambda k: k[0])
        self._deck = self._dealt()
        self.recovered = {fault.__name__: 0 for fault in (*FAULTS, *doomed)}
        self.fault: Fault | None = None
        """The one that has been injected and is not yet overcome."""
        self._ticks: Ticks | None = back_in_auto(rig)  # The start is waited for like a recovery.
        next(self._ticks)

    @property
    def killing(self) -> bool:
        """A process is still to be killed, or to come back."""
        return bool(self._kills) or self.fault in KILLS

    def inject(self, share: float) -> None:
        """Before a round, with this share of the run done."""
        if self._ticks is None:
            due = self._kills and self._kills[0][0] <= share
            self.fault = self._kills.pop(0)[1] if due else next(self._deck)
            self._ticks = itertools.chain(self.fault(self._rig, self._rng), back_in_auto(self._rig))
            next(self._ticks)

    def after_tick(self) -> None:
        if self._ticks is None:
            if self._rig.client.fault:
                self._rig.expect("served")
        elif next(self._ticks, "ended"):
            if self.fault:
                self.recovered[self.fault.__name__] += 1
            self.fault = self._ticks = None

    @property
    def calm(self) -> bool:
        return self._ticks is None

    def _dealt(self) -> Iterator[Fault]:
        """From shuffled decks, so that even a short run meets every kind."""
        while True:
            yield from (FAULTS[index] for index in self._rng.permutation(len(FAULTS)))
