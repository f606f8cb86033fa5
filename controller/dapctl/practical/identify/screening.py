"""Readings that must not be learned from, found without a model: spikes, and a sensor that sticks."""

import math

import numpy as np
from numpy.typing import NDArray

from dapctl.arrays import Array

CONTEXT = 4
"""Later ticks needed for a final verdict on a reading."""
_SPIKE = 6.0
"""A spike stands this many large steps off its neighbours."""
_STUCK_CHANCE = 1e-6


def suspect_readings(x: Array) -> NDArray[np.bool_]:
    if len(x) <= CONTEXT:
        return np.zeros(len(x), dtype=bool)
    steps = np.abs(np.diff(x, axis=0))
    suspect: NDArray[np.bool_] = _spikes(x, steps) | _stuck(steps == 0)
    return suspect


def _spikes(x: Array, steps: Array) -> NDArray[np.bool_]:
    """Up to two readings in a row that leave the course of those around them."""
    rank = min(int(0.9 * len(steps)), len(steps) - 3)
    large = np.partition(steps, rank, axis=0)[rank]
    # A quantised signal may move so seldom that its large step is 0: then its smallest move stands in.
    moves = steps > 0
    quantum = np.where(moves.sum(0) > 2, np.where(moves, steps, np.inf).min(0), 0.0)
    bound = _SPIKE * np.maximum(large, quantum)
    jump = (steps > bound).any(1)
    spikes = np.zeros(len(x), dtype=bool)
    t = np.flatnonzero(np.r_[jump, False] | np.r_[False, jump])
    if len(t):
        around = np.sort(np.pad(x, ((2, 2), (0, 0)), mode="reflect")[t[:, None] + np.arange(5)], axis=1)
        # In a violent transient the neighbours differ widely too, and nothing stands out.
        pace = np.minimum(around[:, 2] - around[:, 0], around[:, 4] - around[:, 2])
        spikes[t] = (np.abs(x[t] - around[:, 2]) > np.maximum(bound, _SPIKE * pace)).any(1)
    return spikes


def _stuck(repeats: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Runs of one value far longer than the signal's other repeats make likely."""
    stuck = np.zeros(len(repeats) + 1, dtype=bool)
    for column in repeats.T[repeats.any(0)]:
        edges = np.flatnonzero(np.diff(column, prepend=False, append=False)).reshape(-1, 2)
        chance = (len(edges) + 1) / (np.count_nonzero(~column) + 1)
        if chance < 0.05:
            for first, last in edges[np.diff(edges)[:, 0] * math.log(chance) < math.log(_STUCK_CHANCE)]:
                stuck[first + 1 : last + 1] = True
    return stuck
