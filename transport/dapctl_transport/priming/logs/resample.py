"""Timed rows as ticks. A stretch is a run of rows with nothing missing between them; no tick spans two."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dapctl.arrays import Array
from dapctl_transport.priming.logs.errors import LogError, places

SAME_RATE = 0.05
"""Rates that differ by less than this share count as one."""
JUMP = 1.5
"""A step of this many usual ones has lost a row."""
MOST_REPEATS = 0.2


@dataclass(frozen=True)
class Samples:
    lines: NDArray[np.intp]
    times: Array
    xs: Array
    us: Array

    def __getitem__(self, rows: slice | NDArray[np.bool_]) -> "Samples":
        return Samples(self.lines[rows], self.times[rows], self.xs[rows], self.us[rows])


def in_order(samples: Samples, notes: list[str]) -> Samples:
    """The rows that have a time, oldest first, one for each time."""
    samples = samples[np.isfinite(samples.times)]
    steps = np.diff(samples.times)
    if np.sum(steps < 0) > 2 * np.sum(steps > 0):
        samples = samples[::-1]
        steps = np.diff(samples.times)
    repeats = samples.lines[1:][steps == 0].tolist()
    if len(repeats) > MOST_REPEATS * len(steps):
        raise LogError(
            f"{places(repeats)}: the same time as the row before. If the times are only rounded, "
            "give the seconds between rows with --log-period"
        )
    if repeats:
        notes.append(f"{places(repeats)}: the same time as the row before; the later row is used")
    if np.sum(steps < 0) > MOST_REPEATS * len(steps):
        raise LogError(f"{places(samples.lines[1:][steps < 0].tolist())}: time runs backward; sort the rows by time")
    return samples[np.append(steps != 0, True)]


def usual_step(times: Array, period: float | None) -> float:
    """The mean time between rows, without gaps. The period is tried first, as rounded times can mislead a median."""
    steps = np.diff(times)
    for guess in period, float(np.quantile(steps[steps > 0], 0.5, method="lower")):
        if guess:
            near = steps[np.abs(steps / guess - 1) < JUMP - 1]
            if 2 * len(near) > len(steps) and abs(near.mean() / guess - 1) < SAME_RATE:
                break
    return float(near.mean())


def stretches(samples: Samples, step: float, period: float, notes: list[str]) -> list[Samples]:
    steps = np.diff(samples.times)
    # A logger that writes when it pleases has no usual step to miss; there a gap is a good part of a tick unseen.
    uneven = np.mean(np.abs(steps / step - 1) < 0.25) < 0.5
    jumps = (steps <= 0) | (steps > max(JUMP * step, period / 2 if uneven else 0))
    if jumps.any():
        notes.append(f"{places(samples.lines[1:][jumps].tolist())}: time jumps; taken as a gap")
    whole = np.isfinite(samples.xs.sum(1) + samples.us.sum(1))
    edges = [0, *(1 + np.flatnonzero(jumps | ~whole[1:] | ~whole[:-1])), len(whole)]
    return [samples[start:end] for start, end in pairwise(edges) if end - start > 1]


def ticks(stretch: Samples, step: float, period: float) -> tuple[Array, Array]:
    """The state at each tick, and the mean action from there to the next."""
    if abs(step / period - 1) < SAME_RATE:
        return stretch.xs, stretch.us
    times = (stretch.times - stretch.times[0]) / period
    rows = round(period / step)
    if abs(rows * step / period - 1) < 0.01 and np.abs(np.diff(times) * rows - 1).max() < 0.25:
        times = np.arange(len(times)) / rows  # Ticks fall on rows: take the readings as they are, jitter aside.
    grid = np.arange(int(times[-1] + 1e-9) + 1.0)
    xs = np.column_stack([np.interp(grid, times, x) for x in stretch.xs.T])
    return xs, np.column_stack([held_means(times, u, grid) for u in stretch.us.T])


def held_means(times: Array, values: Array, grid: Array) -> Array:
    """The mean from each time in `grid` to the next, and then the last value. Each value holds until the next."""
    if len(grid) < 2:
        return values[-1:]
    edges = np.union1d(grid, times[times < grid[-1]])
    held, starts = values[np.searchsorted(times, edges, side="right") - 1], np.searchsorted(edges, grid)
    # Integrating the change from each tick's first value keeps a constant input constant.
    first = held[starts[:-1]]
    area = np.add.reduceat((held[:-1] - np.repeat(first, np.diff(starts))) * np.diff(edges), starts[:-1])
    return np.append(first + area / np.diff(grid), values[-1])
