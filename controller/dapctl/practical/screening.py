"""Readings that must not be learned from, found without a model: repeats, spikes, and a sensor that sticks."""

import math

import numpy as np

from dapctl.arrays import Array, Mask
from dapctl.practical.repeats import stale

_FEWEST = 5
_SPIKE = 6.0
"""A spike stands this many large steps off its neighbours."""
COMMON_SPIKES = 0.005
"""A share of the readings."""
_STUCK_CHANCE = 1e-6


def screened(x: Array) -> Array:
    """A copy of the readings, (ticks, states), with NaN for the suspect ones."""
    sound = np.array(x, order="F")
    for column in sound.T:
        seen = np.flatnonzero(np.isfinite(column))
        column[seen[repeats := stale(column[seen])]] = np.nan
        seen = seen[~repeats]
        if len(seen) >= _FEWEST:
            readings = column[seen]
            steps = np.abs(np.diff(readings))
            column[seen[_spikes(readings, steps) | _stuck(steps == 0)]] = np.nan
    return sound


def spiky(x: Array, sound: Array) -> bool:
    """Whether lone readings are often screened out."""
    dropped, kept = np.isfinite(x) & np.isnan(sound), np.isfinite(sound)
    return bool(
        (
            (
                dropped[1:-1] & kept[2:] & kept[:-2] & (np.diff(x, axis=0)[1:] != 0) & (np.diff(x, axis=0)[:-1] != 0)
            ).mean(0)
            > COMMON_SPIKES
        ).any()
    )


def resolution(readings: Array) -> float:
    """The step of a coarse sensor, or 0 if the readings, which may hold NaN, lie on no grid."""
    levels = np.unique(readings[np.isfinite(readings)])
    gaps = np.diff(levels)
    if not len(gaps) or np.isfinite(readings).sum() < len(levels) + _FEWEST:
        return 0.0
    multiples = gaps / gaps.min()
    return float(gaps.min()) if np.abs(multiples - multiples.round()).max() < 0.1 else 0.0


def _spikes(x: Array, steps: Array) -> Mask:
    """Up to two readings in a row that leave the course of those around them."""
    rank = min(int(0.9 * len(steps)), len(steps) - 3)
    # A quantised signal may move so seldom that its large step is 0: then its smallest move stands in.
    moves = steps[steps > 0]
    bound = _SPIKE * max(np.partition(steps, rank)[rank], moves.min() if len(moves) > 2 else 0.0)
    jump, spikes = steps > bound, np.zeros(len(x), dtype=bool)
    if jump.any():
        t = np.flatnonzero(np.r_[jump, False] | np.r_[False, jump])
        around = np.sort(np.pad(x, 2, mode="reflect")[t[:, None] + np.arange(5)], axis=1)
        # In a violent transient the neighbours differ widely too, and nothing stands out.
        pace = np.minimum(around[:, 2] - around[:, 0], around[:, 4] - around[:, 2])
        spikes[t] = np.abs(x[t] - around[:, 2]) > np.maximum(bound, _SPIKE * pace)
    return spikes | _small_spikes(x, spikes) if spikes.mean() > COMMON_SPIKES else spikes


def _small_spikes(x: Array, large: Mask) -> Mask:
    """Where large ones are common there are small ones too. Each bends the course one way, and back on both sides."""
    x = np.interp(np.arange(len(x)), np.flatnonzero(~large), x[~large])
    bends = np.pad(np.diff(x, 2), 1)
    sides = np.minimum(-np.roll(bends, 1) * np.sign(bends), -np.roll(bends, -1) * np.sign(bends))
    small: Mask = (np.abs(bends) > _SPIKE * np.median(np.abs(bends))) & (sides > np.abs(bends) / 4)
    return small


def _stuck(repeats: Mask) -> Mask:
    """Runs of one value far longer than the signal's other repeats make likely. One at the start is a plant at rest."""
    stuck = np.zeros(len(repeats) + 1, dtype=bool)
    if repeats.any():
        edges = np.flatnonzero(np.diff(repeats, prepend=False, append=False)).reshape(-1, 2)
        chance = (len(edges) + 1) / (np.count_nonzero(~repeats) + 1)
        if chance < 0.05:
            for first, last in edges[np.diff(edges)[:, 0] * math.log(chance) < math.log(_STUCK_CHANCE)]:
                stuck[first + 1 : last + 1] = first > 0
    return stuck
