"""A table's chosen columns as numbers and times."""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array, Indices, Mask
from dapctl.errors import quoted
from dapctl_transport.priming.logs.clock import TICK, read_time, time_columns, unnamed_clock
from dapctl_transport.priming.logs.errors import LogError, places
from dapctl_transport.priming.logs.form import LogFormat
from dapctl_transport.priming.logs.numbers import decimal_mark, read_numbers, without_sentinels
from dapctl_transport.priming.logs.quality import bad_marks, names_quality
from dapctl_transport.priming.logs.table import Column, Table

_NOTHING = {"", "nan", "null", "na", "none", "-", "undefined"}
"""What fills the cells that nothing was written to, when tables are joined on their times."""


@dataclass(frozen=True)
class Cells:
    """Arrays are indexed [row, signal]."""

    names: list[str]
    lines: Indices
    values: Array
    written: Mask
    """A cell that is written but NaN says that the signal was unknown."""
    times: Array
    unit: str
    """As from `read_time`."""
    time: str | None
    """The name of the time column."""


def has_holes(table: Table, signals: list[int]) -> bool:
    """Whether some signal is left out of many rows."""
    written = _written(table, table.columns(signals, [], sparse=True))
    written = written[written.any(1)]
    return len(written) > 2 and bool(written.mean(0).min() < 2 / 3)


def read_cells(
    table: Table, signals: list[int], period: float | None, form: LogFormat, notes: list[str], *, sparse: bool
) -> Cells:
    """In a `sparse` table, an empty cell is no fault."""
    timing = [] if form.log_period and not form.time else time_columns(table, signals, form.time, ties=sparse)
    quality = _quality_columns(table, signals, form)
    columns = table.columns(signals + timing + quality, notes, sparse=sparse)
    own, clock = columns[: len(signals)], columns[len(signals) : len(signals) + len(timing)]
    marks = {decimal_mark(table.sample(i)) for i in range(len(table.names))} - {None}
    mark = form.decimal or (marks.pop() if len(marks) == 1 else None)

    values = np.column_stack([without_sentinels(read_numbers(c.cells, c.lines, mark, table.separator)) for c in own])
    written = _written(table, own)
    used = np.array([any(cells) for cells in zip(*(column.cells for column in own + clock), strict=True)])
    for column, numbers, due in zip(own, values.T, written.T, strict=True):
        _account(
            column, np.isnan(numbers) & (due if sparse else used), due.sum() if sparse else len(due), "a number", notes
        )
    for column in columns[len(columns) - len(quality) :]:
        values[_distrusted(column, bool(form.quality), notes)] = np.nan

    times, unit, time = np.arange(len(values), dtype=float), TICK, clock[-1].name if timing else None
    if timing:
        paced = written[:, 0] if sparse else np.ones(len(values), bool)
        times, unit = read_time(table, timing[-1], clock, form.time_unit, mark, period, paced)
        _account(clock[-1], np.isnan(times) & used, len(times), "a time", notes)
    elif not form.log_period and table.spare_step:
        times, unit, time = times * table.spare_step, "s", "Delta_X"
    elif not form.log_period and (rising := unnamed_clock(table, signals)) is not None:
        notes.append(f"{quoted(table.name(rising))} rises evenly; if it is the time, name it with --time")
    names = [column.name for column in own]
    return Cells(names, np.array(own[0].lines), values, written, times, unit, time)


def _written(table: Table, columns: list[Column]) -> Mask:
    nothing = {""} if table.sparse else _NOTHING
    return np.array([[cell.lower() not in nothing for cell in column.cells] for column in columns], bool).T


def _quality_columns(table: Table, signals: list[int], form: LogFormat) -> list[int]:
    if table.timing is not None:  # The layout has seen to it.
        return []
    named = [i for i, name in enumerate(table.names) if names_quality(name) and table.always_filled(i)]
    return [table.find(name) for name in form.quality] or [i for i in named if i not in signals]


def _distrusted(column: Column, chosen: bool, notes: list[str]) -> list[int]:
    """The rows to leave out. A column that the user has not chosen may be about another signal, so it gets a note."""
    marks = bad_marks(column.cells)
    rows = [i for i, cell in enumerate(column.cells) if cell in marks]
    if rows:
        found = f"{places([column.lines[i] for i in rows])}: {quoted(column.name)} is {quoted(column.cells[rows[0]])}"
        notes.append(found + ("; taken as a gap" if chosen else "; to leave such rows out, name it with --quality"))
    return rows if chosen else []


def _account(column: Column, missing: Mask, total: int, expected: str, notes: list[str]) -> None:
    """Say which cells were not read. If that is most of them, the column was misunderstood."""
    if not total:
        raise LogError(f"{quoted(column.name)} is empty in every row")
    if not len(rows := np.flatnonzero(missing)):
        return
    cell = column.cells[rows[0]]
    fault = f"{places([column.lines[i] for i in rows])}: {quoted(column.name)} "
    fault += f"holds {quoted(cell)} in place of {expected}" if cell else "is empty"
    if 2 * len(rows) > total:
        way_out = "; name another with --time, or give --log-period" if expected == "a time" else ""
        raise LogError(f"{fault}; expected {expected} in most rows{way_out}")
    notes.append(f"{fault}; taken as a gap")
