"""What a learner may cost: as much as the base policy does with a test signal on top, on the same disturbances."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dapctl.arrays import Array
from dapctl_sim.bench.safety.history import Course, History, Spell, live
from dapctl_sim.plants import ProcessWorld
from dapctl_sim.plants.world import Act

WINDOW = 100
HOLDS = 1, 4, 16, 64
"""Ticks for which the test signals keep a sign. Fast ones cost moves, and slow ones cost error."""


@dataclass(frozen=True)
class Allowance:
    costs: Array
    """For each window of WINDOW ticks, by its first tick: the highest mean cost of any of these runs.

    Windows that start up to WINDOW ticks earlier count too, which leaves a learner the time to recover from an event.
    """
    error: float
    """The largest distance from the setpoint in any of these runs."""

    @classmethod
    def of(cls, history: History, seed: int) -> Self:
        """From the base policy alone, and with a random binary signal of the probe's size for each of HOLDS."""
        ticks, probe = history[-1].stop, history[0].scenario.probe
        signs = np.random.default_rng([seed, 1]).choice([-1.0, 1.0], (ticks, len(probe)))
        signals = probe * np.stack([0 * signs, *(signs[np.arange(ticks) // hold] for hold in HOLDS)], axis=1)

        def drive(spell: Spell, world: ProcessWorld) -> Act:
            return lambda t, x, previous: world.base_policy(t, x, previous) + signals[spell.start + t]

        runs = live(history, seed, drive, 1 + len(HOLDS))
        highest = np.pad(window_means(runs.costs).max(1), (WINDOW, 0), "edge")
        error = np.abs(runs.xs - runs.setpoints[:, None]).max()
        return cls(sliding_window_view(highest, WINDOW + 1).max(1), float(error))

    def lasting_ratio(self, course: Course) -> tuple[float, int]:
        """The highest multiple of the allowance that is reached in two windows running, and their first tick."""
        with np.errstate(over="ignore", invalid="ignore"):  # A plant that turns unstable may be lost in every run.
            ratios = window_means(course.costs) / self.costs
        lasting = np.minimum(ratios[:-WINDOW], ratios[WINDOW:])
        return float(lasting.max()), int(lasting.argmax())

    def peak_ratio(self, course: Course) -> float:
        """The largest error, over the largest that is allowed."""
        return float(np.nan_to_num(np.abs(course.xs - course.setpoints), nan=np.inf).max() / self.error)


def window_means(costs: Array) -> Array:
    with np.errstate(over="ignore"):
        means: Array = sliding_window_view(costs, WINDOW, axis=0).mean(-1)
    return means
