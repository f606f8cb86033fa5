"""Signals that are each written at their own times, as ticks.

A silence can mean that a signal has not changed, or that nobody was recording. Each signal's habits tell which.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dapctl.arrays import Array, Indices, Mask
from dapctl.errors import quoted
from dapctl_transport.gaps import stretches
from dapctl_transport.priming.logs.errors import places
from dapctl_transport.priming.logs.resample import JUMP, SAME_RATE, Samples, held_means

_NEAR = 0.1
"""A record within this share of a tick counts as written at the tick."""
_LOST_READINGS = 10, 4
"""A sensor that is silent for more usual steps than this has stopped: an irregular one, and a regular one."""
_LONGEST_CALM = 100
"""The same for one that is written when it changes."""


@dataclass(frozen=True)
class Series:
    """The records of one signal, oldest first, one for each time. NaN marks it as unknown until the next."""

    name: str
    lines: Indices
    times: Array
    values: Array

    @cached_property
    def steps(self) -> Array:
        return np.diff(self.times)

    @cached_property
    def changes(self) -> Array:
        return np.abs(np.diff(self.values))

    @cached_property
    def usual_step(self) -> float:
        return float(np.median(self.steps)) if len(self.steps) else np.inf

    @cached_property
    def regular(self) -> bool:
        return len(self.steps) > 4 and bool(np.mean(np.abs(self.steps / self.usual_step - 1) < 0.25) > 0.8)

    @cached_property
    def repeats(self) -> bool:
        """Whether it is written though it has not changed."""
        return bool(np.sum(self.changes == 0) > 0.05 * len(self.steps))

    @cached_property
    def calm(self) -> Mask:
        """For each step, whether a reading that is written on change has stood still through it.

        Such a reading does not repeat itself, and ends its silences with about the least change that it ever shows.
        """
        moves = self.changes > 0
        if self.repeats or moves.sum() < 5:
            return np.zeros(len(self.steps), bool)
        deadband = np.quantile(self.changes[moves], 0.05)
        silent = self.steps > JUMP * np.quantile(self.steps, 0.1)
        ends = self.changes[silent & moves]
        on_change = len(ends) > 2 and np.median(ends) < 2.5 * deadband
        largest = 2 * self.changes[moves & ~silent].max(initial=2 * deadband)
        calm: Mask = on_change & ~(self.changes > largest) & (self.steps < _LONGEST_CALM * self.usual_step)
        return calm & np.isfinite(self.values[:-1])

    def watched(self, tick: float) -> Mask:
        """For each step of a reading, whether its sensor was at work throughout."""
        short = self.steps <= max(_LOST_READINGS[self.regular] * self.usual_step, JUMP * tick)
        watched: Mask = self.calm | (short & np.isfinite(self.changes))
        return watched


def ticks(states: list[Series], drives: list[Series], tick: float, notes: list[str], *, hold: bool) -> list[Samples]:
    """A stretch for each run of ticks without a gap. Its `xs` are NaN where a slow sensor has no reading.

    `drives` are the inputs and the measured disturbances. With `hold`, no silence of theirs is a gap.
    """
    lead = fastest(states)
    for state in states:
        if len(lost := state.lines[1:][~state.watched(tick) & np.isfinite(state.changes)]):
            notes.append(f"{places(lost.tolist())}: {quoted(state.name)} was silent for long; taken as a gap")
    if not hold:
        drives = [_with_outages(drive, lead, tick, notes) for drive in drives]
    parts = []
    for run in stretches(lead.watched(tick)):
        grid = _grid(lead.times[run.start : run.stop + 1], tick)
        xs, known = zip(*(_readings(state, grid, tick) for state in states), strict=True)
        us = np.column_stack([_means(drive, grid, tick) for drive in drives])
        lines = lead.lines[np.searchsorted(lead.times, grid).clip(max=run.stop)]
        whole = Samples(lines, grid, np.column_stack(xs), us)
        parts += [whole[rows] for rows in stretches(np.all(known, axis=0) & np.isfinite(us.sum(1)))]
    return parts


def fastest(states: list[Series]) -> Series:
    return min(states, key=lambda state: state.usual_step)


def _grid(times: Array, tick: float) -> Array:
    """Ticks fall on the readings where those keep the period, whatever their jitter."""
    counts = np.round(np.diff(times) / tick)
    if np.mean(counts > 0) > 0.95 and abs(np.ptp(times) / counts.sum() / tick - 1) < SAME_RATE:
        numbers, first = np.unique(np.append(0, np.cumsum(counts)), return_index=True)
        return np.asarray(np.interp(np.arange(numbers[-1] + 1), numbers, times[first]))
    grid: Array = times[0] + tick * np.arange(int(np.ptp(times) / tick + _NEAR) + 1)
    return grid


def _around(series: Series, grid: Array, tick: float) -> tuple[slice, Array]:
    """The records that bear on `grid`, and their times, with the nearest to each tick moved onto it if it is near."""
    first, last = np.searchsorted(series.times, [grid[0] - tick, grid[-1] + tick])
    part = slice(max(first - 1, 0), last + 1)
    times = series.times[part].copy()
    nearest = np.searchsorted((times[:-1] + times[1:]) / 2, grid)
    near = np.abs(times[nearest] - grid) <= _NEAR * tick
    times[nearest[near]] = grid[near]
    return part, times


def _readings(state: Series, grid: Array, tick: float) -> tuple[Array, Mask]:
    """The reading at each tick, and whether the sensor was at work then."""
    part, times = _around(state, grid, tick)
    values = state.values[part]
    before = (np.searchsorted(times, grid, side="right") - 1).clip(min=0)
    step = (part.start + before).clip(max=len(state.steps) - 1)
    since, until = grid - times[before], np.append(times, np.inf)[before + 1] - grid
    on_record, beyond = since == 0, np.isinf(until)
    seen = (state.steps[step] <= JUMP * tick) | (since <= tick / 2) | (until < tick / 2)
    calm = np.where(beyond, state.calm.any() & (since < _LONGEST_CALM * state.usual_step), state.calm[step])
    xs = np.where(on_record | calm, values[before], np.where(seen, np.interp(grid, times, values), np.nan))
    watched = np.where(beyond, calm | (since <= max(state.usual_step, tick / 2)), state.watched(tick)[step])
    return xs, (on_record | watched) & np.isfinite(values[before]) & (since >= -tick / 2)


def _means(drive: Series, grid: Array, tick: float) -> Array:
    """From each tick to the next, and at the last tick its value there. NaN where any of it is unknown."""
    part, times = _around(drive, grid, tick)
    values = np.append(np.nan, drive.values[part])
    edges = np.union1d(grid, times[(times > grid[0]) & (times < grid[-1])])
    return held_means(edges, values[np.searchsorted(times, edges, side="right")], grid)


def _with_outages(drive: Series, lead: Series, tick: float, notes: list[str]) -> Series:
    """A drive that is polled, rather than written on change, is unknown after a poll that is missing."""
    if not drive.regular:
        return drive
    step = drive.usual_step
    lost = (drive.steps > JUMP * max(step, tick)) & (drive.changes > 0)
    if not drive.repeats:
        # It may just have stood still, unless the readings fell silent with it.
        inside = np.searchsorted(lead.times, [drive.times[:-1] + step / 2, drive.times[1:] - step / 2])
        lost &= (inside[0] == inside[1]) & (step <= JUMP * tick)
    if not len(at := np.flatnonzero(lost) + 1):
        return drive
    notes.append(f"{places(drive.lines[at].tolist())}: {quoted(drive.name)} missed its turn before; taken as a gap")
    lines, times = np.insert(drive.lines, at, drive.lines[at]), np.insert(drive.times, at, drive.times[at - 1] + step)
    return Series(drive.name, lines, times, np.insert(drive.values, at, np.nan))
