"""From a file and the names of its columns to one row a tick."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dapctl.arrays import Array
from dapctl.errors import quoted
from dapctl_transport.priming.logs import resample
from dapctl_transport.priming.logs.clock import TICK, find_time, read_time
from dapctl_transport.priming.logs.errors import LogError, places
from dapctl_transport.priming.logs.numbers import decimal_mark, read_numbers, without_sentinels
from dapctl_transport.priming.logs.rows import text_lines
from dapctl_transport.priming.logs.table import Column, Table


@dataclass(frozen=True)
class LogFormat:
    """What the user has said about a log. Whatever is None is found out from the file."""

    time: str | None = None
    time_unit: str | None = None
    log_period: float | None = None
    separator: str | None = None
    decimal: str | None = None


@dataclass(frozen=True)
class Recording:
    xs: Array
    us: Array
    """Row t holds x[t] and the action that followed it. A row of NaN stands for each gap."""
    x_names: list[str]
    u_names: list[str]
    rows: int
    """Whole rows in the file."""
    time: str | None
    """The name of the time column."""
    log_period: float | None
    resampled: bool
    notes: list[str]

    @property
    def gaps(self) -> int:
        return int(np.isnan(self.xs[:, 0]).sum())

    @property
    def ticks(self) -> int:
        return len(self.xs) - self.gaps


def read_log(path: Path, x: list[str], u: list[str], period: float | None, form: LogFormat) -> Recording:
    """Read the columns named `x` and `u`, at one row every `period` seconds or else at the log's own rate."""
    try:
        return _read(Table(text_lines(path.read_bytes()), x + u, form.separator), x, u, period, form)
    except OSError as error:
        raise LogError(f"{path}: cannot be read: {error.strerror}") from None
    except LogError as error:
        raise LogError(f"{path}: {error}") from None


def _read(table: Table, x: list[str], u: list[str], period: float | None, form: LogFormat) -> Recording:
    signals = [table.find(name) for name in x + u]
    if twice := [i for i in signals if signals.count(i) > 1]:
        raise LogError(f"{quoted(table.name(twice[0]))} is given twice; each --x and --u needs a column of its own")
    timing = [] if form.log_period and not form.time else find_time(table, signals, form.time)
    notes: list[str] = []
    columns = table.columns(signals + timing, notes)
    lines = np.array(columns[0].lines)
    written = np.array([any(cells) for cells in zip(*(column.cells for column in columns), strict=True)])
    marks = {decimal_mark(table.sample(i)) for i in range(len(table.names))} - {None}
    mark = form.decimal or (marks.pop() if len(marks) == 1 else None)

    values = np.column_stack(
        [without_sentinels(read_numbers(c.cells, c.lines, mark, table.separator)) for c in columns[: len(signals)]]
    )
    for column, numbers in zip(columns, values.T, strict=False):
        _account(column, np.flatnonzero(np.isnan(numbers) & written).tolist(), "a number", notes)
    times, unit = np.arange(len(lines), dtype=float), TICK
    if timing:
        times, unit = read_time(table, timing[-1], columns[len(signals) :], form.time_unit, mark, period)
        _account(columns[-1], np.flatnonzero(np.isnan(times) & written).tolist(), "a time", notes)
    rows = int(np.sum(np.isfinite(values).all(1) & np.isfinite(times)))
    if rows < 2:
        raise LogError("has fewer than two rows in which every chosen column holds a number")

    samples = resample.Samples(lines, times, values[:, : len(x)], values[:, len(x) :])
    samples = resample.in_order(samples, notes)
    log_period: float | None
    if unit == TICK:
        step = resample.usual_step(samples.times, None)
        log_period = form.log_period and form.log_period * step
        tick = period / form.log_period if period and form.log_period else 1.0
        if not form.log_period:
            notes.append("no times in seconds were found, so a row counts as one tick; if not, give --log-period")
    elif form.log_period:
        raise LogError(f"--log-period is for a log without times, but {quoted(columns[-1].name)} has them")
    else:
        log_period = step = resample.usual_step(samples.times, period)
        tick = period or step
    if step > tick * (1 + resample.SAME_RATE):
        raise LogError(_too_slow(samples.lines[1], step, log_period, period, bool(timing) and unit != "clock"))
    if log_period and not period:
        notes.append(f"plant.period is not set, so the loop must tick as the log does, every {log_period:.4g} s")

    parts = [np.hstack(resample.ticks(part, step, tick)) for part in resample.stretches(samples, step, tick, notes)]
    parts = [part for part in parts if len(part) > 1]
    if not parts:
        advice = (
            f"; its rows are {log_period:.4g} s apart and plant.period is {period:g} s" if log_period and period else ""
        )
        raise LogError(f"has no stretch without a gap that lasts a whole tick{advice}")
    gap = np.full((1, len(signals)), np.nan)
    xs, us = np.hsplit(np.vstack([block for part in parts for block in (gap, part)][1:]), [len(x)])
    names = [column.name for column in columns]
    return Recording(
        xs=xs,
        us=us,
        x_names=names[: len(x)],
        u_names=names[len(x) : len(signals)],
        rows=rows,
        time=names[-1] if timing else None,
        log_period=log_period,
        resampled=step < tick * (1 - resample.SAME_RATE),
        notes=notes,
    )


def _account(column: Column, missing: list[int], expected: str, notes: list[str]) -> None:
    """Say which cells were not read. If that is most of them, the column was misunderstood."""
    if not missing:
        return
    cell = column.cells[missing[0]]
    fault = f"{places([column.lines[i] for i in missing])}: {quoted(column.name)} "
    fault += f"holds {quoted(cell)} in place of {expected}" if cell else "is empty"
    if 2 * len(missing) > len(column.cells):
        way_out = "; name another with --time, or give --log-period" if expected == "a time" else ""
        raise LogError(f"{fault}; expected {expected} in most rows{way_out}")
    notes.append(f"{fault}; taken as a gap")


def _too_slow(line: int, step: float, log_period: float | None, period: float | None, numeric: bool) -> str:
    if not (log_period and period):
        return f"line {line}: rows are {step:g} ticks apart; if each row is one tick, give --log-period"
    return (
        f"line {line}: rows are {log_period:.4g} s apart, but plant.period is {period:g} s. What the plant did between "
        f"them is unknown, so the log cannot be resampled; record a faster one, or set period to {log_period:.4g}"
        + (". If its times are in another unit, give --time-unit" if numeric else "")
    )
