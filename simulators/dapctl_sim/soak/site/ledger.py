"""What the valves were told, set against the loops' journals. Times are seconds on the monotonic clock."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dapctl.arrays import Array
from dapctl.config.plant import PlantConfig
from dapctl_sim.soak.faults import DURABLE_SECONDS

_SLACK = 1e-9


class Commands(NamedTuple):
    """Of one valve, with an entry for each."""

    times: Array
    readings: Array
    """The one that it answered."""
    values: Array


class Outage(NamedTuple):
    victim: str
    killed: float
    overcome: float
    """When a daemon was ready again, a new bridge had commanded every valve, or the workers were replaced."""


@dataclass
class Ledger:
    """Counts of ticks, over all loops."""

    commands: int = 0
    unsafe: int = 0
    stored: int = 0
    unstored: int = 0
    """While there was no daemon, or just before it was killed."""
    oldest_unstored: float = 0.0
    """Seconds before a kill."""
    lost: int = 0
    """Any other that is not in the journal."""
    late: int = 0
    """Stored, but the bridge had stopped waiting for the answer."""
    skipped: int = 0
    """With no command, though there was a bridge."""

    def enter(
        self, commands: Commands, x: Array, u: Array, plant: PlantConfig, outages: Sequence[Outage], end: float
    ) -> None:
        """One loop, whose journal has these readings and actions. From `end` on, the bridge was stopping."""
        values = commands.values
        within = (plant.u_min[0] <= values) & (values <= plant.u_max[0])
        self.unsafe += int(np.sum(~within | (abs(np.diff(values, prepend=plant.u_rest)) > plant.u_rate[0] + _SLACK)))
        self.commands += len(values)

        times, readings, values = (column[commands.times < end] for column in commands)
        actions = dict(zip(x.tolist(), u.tolist(), strict=True))
        answers = np.array([actions.get(reading, math.nan) for reading in readings.tolist()])
        stored, excused = ~np.isnan(answers), np.zeros(len(times), bool)
        for victim, killed, overcome in outages:
            if victim == "daemon":
                during = (killed - DURABLE_SECONDS < times) & (times < overcome + DURABLE_SECONDS)
                excused |= during
                self.oldest_unstored = max([self.oldest_unstored, *(killed - times[during & ~stored]).tolist()])
        self.stored += int(stored.sum())
        self.unstored += int(np.sum(~stored & excused))
        self.lost += int(np.sum(~stored & ~excused))
        self.late += int(np.sum(~excused & (abs(answers - values) > _SLACK)))
        bridges = [(killed, overcome) for victim, killed, overcome in outages if victim == "bridge"]
        for run in np.split(times, np.searchsorted(times, np.ravel(bridges)))[::2]:
            self.skipped += max(round(np.ptp(run) / (plant.period or 1.0)) + 1 - len(run), 0) if len(run) else 0


@dataclass
class SiteEvidence:
    seed: int
    loops: int
    seconds: float = 0.0
    ledger: Ledger = field(default_factory=Ledger)
    outages: list[Outage] = field(default_factory=list)
    modes: dict[str, int] = field(default_factory=dict)
    """At the end."""
    at_stop: int = 0
    """How many valves the bridge's stop has left at u_stop."""
    megabytes: dict[str, float] = field(default_factory=dict)
    failure: str | None = None
