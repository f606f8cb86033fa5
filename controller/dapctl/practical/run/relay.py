"""Inputs that take only a few levels: the switching pattern that departs least from the continuous plan.

With the other inputs free to make up for it, a departure e[0], e[1], … of one input from its plan costs ‖R e‖², where
R is the lower Toeplitz matrix of the loop's sensitivity. A table of patterns between the two levels around the plan
is searched, and the best one's first tick is played (after Quevedo and Goodwin's multistep quantiser).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg

from dapctl.arrays import Array, Mask
from dapctl.config.plant import PlantConfig
from dapctl.model import Model
from dapctl.practical.dynamics import Dynamics, powers
from dapctl.practical.policy import Gain, Plan

_RUNS = 7
"""The lengths tried for each stay at a level."""
_LONGEST = 256
_CYCLES = 2.0
SWITCHING = 0.6, 0.4
"""The share of the gap below `u_min_on` that the plan must pass: for the input to start, and to go on running."""


@dataclass(frozen=True)
class Switching:
    """The table for one input under one gain."""

    patterns: Array
    """(count, ticks) of 0 and 1."""
    metric: Array
    """RᵀR."""
    weighted: Array
    """patterns @ RᵀR."""
    squares: Array
    """‖R pattern‖²."""
    lasting: Mask
    """Whether a pattern's first stay lasts the dwell, as it must if it begins with a switch."""
    follow: Array
    """How all inputs move with a departure of this one."""

    @classmethod
    def of(cls, dynamics: Dynamics, gain: Gain, j: int, dwell: int) -> "Switching":
        follow, sensitivity = departure(dynamics, gain, j, dwell)
        R = linalg.toeplitz(sensitivity, np.zeros(len(sensitivity)))
        patterns = _patterns(len(sensitivity), dwell)
        responses = patterns @ R.T
        return cls(
            patterns, R.T @ R, responses @ R, (responses**2).sum(1), np.ptp(patterns[:, :dwell], axis=1) == 0, follow
        )

    def best(self, wanted: Array, low: float, high: float, present: float) -> tuple[float, float]:
        """The cost and the first level of the best pattern between two levels, for these wanted actions."""
        above, span = wanted - low, high - low
        costs = span * (span * self.squares - 2 * self.weighted @ above) + above @ self.metric @ above
        first = np.where(self.patterns[:, 0], high, low)
        best = np.where(self.lasting | (np.abs(first - present) < span / 2), costs, np.inf).argmin()
        return float(costs[best]), float(first[best])


def departure(dynamics: Dynamics, gain: Gain, j: int, dwell: int) -> tuple[Array, Array]:
    """How all inputs move with a departure of input j; and the loop's sensitivity to it, over a pattern."""
    follow = np.linalg.solve(gain.G, np.eye(len(gain.G))[j])
    follow /= follow[j]
    # u = K ζ + follow · v, with v such that input j is e. Then v = e − K[j] ζ.
    loop = dynamics.A + dynamics.B @ (gain.K - np.outer(follow, gain.K[j]))
    with np.errstate(over="ignore", invalid="ignore"):
        sensitivity = np.r_[1.0, -powers(gain.K[[j]], loop, _LONGEST - 1)[:, 0] @ dynamics.B @ follow]
    sensitivity = sensitivity[: np.argmax(np.r_[~(np.abs(sensitivity) < 1e6), True])]
    ticks = int(np.clip(_CYCLES * _best_period(sensitivity, dwell), 8, max(len(sensitivity), 8)))
    return follow, np.resize(sensitivity, ticks)


def stays(ticks: int, dwell: int) -> tuple[Array, Array]:
    """The lengths that are tried for the present stay, which may end at any time; and for each later one."""
    first = np.unique(np.r_[np.geomspace(1, ticks, _RUNS + 3).round(), min(dwell, ticks)])
    return first, np.unique(np.geomspace(min(dwell, ticks), ticks, _RUNS).round())


def _best_period(sensitivity: Array, dwell: int) -> int:
    """Of the cheapest square wave that keeps the dwell."""

    def cost(half: int) -> float:
        wave = np.resize(np.repeat([1.0, -1.0], half), 6 * half)
        wave[: half // 2] = 0.0  # Starting in the middle of a stay leaves no lasting offset.
        return float(np.mean(np.convolve(wave, sensitivity)[4 * half : 6 * half] ** 2))

    return 2 * min({int(half) for half in np.geomspace(dwell, max(dwell, _LONGEST / 6), 12).round()}, key=cost)


@lru_cache(maxsize=16)
def _patterns(ticks: int, dwell: int) -> Array:
    """With up to four switches."""
    first, later = stays(ticks, dwell)
    switches = np.cumsum(np.reshape(np.meshgrid(first, later, later, later), (4, -1)).T, axis=1)
    switches = np.unique(np.minimum(switches, ticks), axis=0)
    rising = (np.arange(ticks)[:, None] >= switches[:, None, :]).sum(2) % 2
    return np.vstack([rising, 1 - rising]).astype(float)


def soon_weights(model: Model, plan: Plan, j: int, plant: PlantConfig) -> Array:
    """From the rows of a plan to the mean of input j for as long as a switch would last."""
    rows, weights = np.flatnonzero(plan.signal == model.states + j), np.zeros(len(plan.signal))
    ticks = np.arange(max(plant.u_dwell[j], model.reaction // 2))
    weights[rows] = [np.interp(ticks, plan.tick[rows], one).mean() for one in np.eye(len(rows))]
    return weights


def on_or_off(now: float, soon: float, running: bool, off: float, least: float) -> float:
    """The action outside the gap between `off` and `least`, by its mean in the plan, `soon`."""
    return max(now, least) if soon > off + SWITCHING[running] * (least - off) else off
