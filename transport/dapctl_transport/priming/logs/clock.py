"""A log's time column: which one it is, and its unit."""

import re

import numpy as np

from dapctl.arrays import Array, Mask
from dapctl.errors import quoted
from dapctl_transport.priming.logs.errors import LogError
from dapctl_transport.priming.logs.names import key, split_unit
from dapctl_transport.priming.logs.numbers import is_number, read_numbers
from dapctl_transport.priming.logs.parts import are_parts, joined, part_columns
from dapctl_transport.priming.logs.resample import SAME_RATE
from dapctl_transport.priming.logs.rows import SAMPLE_ROWS
from dapctl_transport.priming.logs.stamps import has_clock, has_date, is_bare, is_stamp, read_stamps
from dapctl_transport.priming.logs.table import Column, Table

TICK = "tick"
"""The unit of a column that counts samples."""
CLOCK, HOURS_FIRST = "clock", "hh:mm"
"""The units of dates and times; the second where they might also have been minutes and seconds."""
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_SPELLINGS = {
    "ns": "ns nsec nanos nanosec nanosecond nanoseconds",
    "us": "us μs usec μsec micros microsec microsecond microseconds",
    "ms": "ms msec millis millisec millisecond milliseconds",
    "s": "s sec secs sek second seconds sekunden",
    "min": "min mins minute minutes minuten",
    "h": "h hr hrs hour hours std stunden",
    "d": "d day days",
    TICK: "tick ticks step steps sample samples index k",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_TIME_WORDS = {"time", "timestamp", "datetime", "date", "elapsed", "epoch", "uptime", "zeit", "zeitstempel", "temps"}
_TIME_WORDS |= {"tiempo", "tempo", "tijd", "tid", "czas", "время", "时间", "時間", "時刻", "시간"}
_WEAK_WORDS = {"t", "ts", "stamp", "clock", *(word for word in _UNITS if len(word) > 1), "k"}


def may_name_time(name: str) -> bool:
    return bool(_TIME_WORDS & set(words := _words(name)) or (words and _WEAK_WORDS.issuperset(words)))


def time_columns(table: Table, taken: list[int], chosen: str | None, *, ties: bool) -> list[int]:
    """As `find_time`, but with what the layout knows. With no header, a first column that rises evenly is the time."""
    if table.timing is not None:
        return table.timing
    spare = [] if table.spare_time is None or table.spare_time in taken else [table.spare_time]
    if found := find_time(table, taken + spare, chosen, ties=ties) or spare:
        return found
    return [0] if not any(table.names) and 0 not in taken and _even(table.sample(0)) else []


def unnamed_clock(table: Table, taken: list[int]) -> int | None:
    """A column that rises evenly and is no count of rows, though its name says nothing of time."""
    free = [i for i in range(len(table.names)) if i not in taken and _even(table.sample(i))]
    return next((i for i in free if np.median(_steps(table.sample(i))) != 1), None)


def find_time(table: Table, taken: list[int], chosen: str | None, *, ties: bool = False) -> list[int]:
    """The time column, after the date's if that has its own, or after the coarser parts of the time.

    Nothing if the log has none. With `ties`, several rows may share a time.
    """
    free = [i for i in range(len(table.names)) if i not in taken and table.sample(i)]
    stamped = [i for i in free if _mostly_stamps(table.sample(i))]
    clocks = [i for i in stamped if any(map(has_clock, table.sample(i)))]
    dates = [i for i in stamped if i not in clocks]
    parts = part_columns(table, free)
    if chosen is not None:
        index = table.find(chosen)
    else:
        named = [i for i in free if _TIME_WORDS & set(_words(table.names[i])) and i not in stamped]
        weak = [i for i in free if (words := _words(table.names[i])) and _WEAK_WORDS.issuperset(words)]
        weak.sort(key=lambda i: _unit(table, i) == TICK)
        # T may as well be a temperature, and "cycle time" a measurement: a clock keeps to one direction.
        running = [i for i in named + weak if runs(table.sample(i), ties=ties)]
        timed = [i for i in running if i in named]
        plain = [i for i in named if _TIME_WORDS.issuperset(_words(split_unit(table.names[i])[0]))]
        # 02:05 may be hours or minutes. A count in a named unit leaves no doubt, unless it starts again each minute.
        bare = [i for i in clocks if all(map(is_bare, filter(is_stamp, table.sample(i))))]
        counts = [i for i in running if _unit(table, i) in SECONDS and not _wraps(table.sample(i))]
        sure = [i for i in clocks if i not in bare]
        candidates = timed + sure + parts[-1:] + counts + bare + running + plain + dates
        if not candidates:
            return []
        index = candidates[0]
    if index in parts[1:]:
        return parts
    return [*dates[:1], index] if index in clocks and not any(map(has_date, table.sample(index))) else [index]


def read_time(
    table: Table,
    index: int,
    columns: list[Column],
    unit: str | None,
    mark: str | None,
    period: float | None,
    paced: Mask,
) -> tuple[Array, str]:
    """Each row's time, NaN where it has none, and the unit that it was read in. Times are seconds, but for TICK.

    The `paced` rows are those that should be a period apart.
    """
    if are_parts(names := [part.name for part in columns]) and not _mostly_stamps(table.sample(index)):
        return joined(names, [read_numbers(c.cells, c.lines, mark, table.separator) for c in columns]), CLOCK
    column = columns[-1]
    cells = [" ".join(parts) for parts in zip(*(part.cells for part in columns), strict=True)]
    if _mostly_stamps(table.sample(index)):
        label = key(table.names[index] + table.units[index])
        minutes_first = unit == "s" or ("mmss" in label and "hh" not in label)
        doubtful = not minutes_first and any(map(is_bare, cells[:SAMPLE_ROWS]))
        return read_stamps(cells, minutes_first=minutes_first), HOURS_FIRST if doubtful else CLOCK
    values = read_numbers(cells, column.lines, mark, table.separator)
    unit = (
        unit or _unit(table, index) or _typed_unit(table.sample(index)) or ("s" if index == table.spare_time else None)
    )
    unit = unit or _guess_unit(column, np.where(paced, values, np.nan), period, table.names[index])
    return (values - np.fmin.reduce(values)) * SECONDS.get(unit, 1.0), unit


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _mostly_stamps(cells: list[str]) -> bool:
    return 2 * sum(is_stamp(cell) and not is_number(cell) for cell in cells) > len(cells)


def runs(cells: list[str], *, ties: bool = False) -> bool:
    """Whether the cells are numbers that keep to one direction."""
    steps = _steps(cells)
    if ties and 20 * np.count_nonzero(steps) > len(steps):
        steps = steps[steps != 0]
    return bool(max(np.sum(steps > 0), np.sum(steps < 0)) > 0.9 * len(steps))


def _wraps(cells: list[str]) -> bool:
    steps = _steps(cells)
    return bool(np.any(steps > 0) and np.any(steps < 0) and np.nanmax(np.abs(steps)) <= 60)


def _even(cells: list[str]) -> bool:
    steps = _steps(cells)
    steps = steps[np.abs(steps) > 0]
    return runs(cells, ties=True) and bool(
        np.mean(np.abs(steps - np.median(steps)) < np.abs(np.median(steps)) / 2) > 0.8
    )


def _steps(cells: list[str]) -> Array:
    if 2 * sum(map(is_number, cells)) <= len(cells):
        return np.zeros(0)
    mark = "," if any("," in cell[cell.rfind(".") + 1 :] for cell in cells) else "."
    return np.diff(read_numbers(cells, [], mark, ""))


def _unit(table: Table, index: int) -> str | None:
    words = _words(table.units[index]) + _words(table.names[index])[::-1]
    return next((_UNITS[word] for word in words if word in _UNITS), None)


def _typed_unit(cells: list[str]) -> str | None:
    """The unit of cells such as '250 ms'."""
    return _UNITS.get("".join(_words(cells[-1]))) if cells else None


def _guess_unit(column: Column, values: Array, period: float | None, title: str) -> str:
    """Seconds, unless the numbers look like Unix times, a spreadsheet's dates or a count of ticks."""
    known = np.flatnonzero(np.isfinite(values))
    if len(known) < 2:
        return "s"
    start, step = values[known[0]], float(np.median(np.abs(np.diff(values[known]))))
    for unit in "ms", "us", "ns":
        if 5e8 < start * SECONDS[unit] < 5e9:
            return unit
    if period and abs(step / period - 1) < SAME_RATE:
        return "s"
    if 3e4 < start < 6e4 and step < 0.05:
        if period and abs(step * SECONDS["d"] / period - 1) < SAME_RATE:
            return "d"
        doubt = "a spreadsheet's date (--time-unit d)"
    elif period and step == 1 and key(title) in ("t", ""):
        doubt = f"a count of ticks (--time-unit {TICK})"
    elif period and (fitting := [unit for unit in SECONDS if abs(step * SECONDS[unit] / period - 1) < SAME_RATE]):
        if not title and SECONDS[fitting[0]] < 1:
            return fitting[0]
        doubt = f"another unit, in which the rows are one period apart (--time-unit {fitting[0]})"
    else:
        return "s"
    cell, line = column.cells[known[1]], column.lines[known[1]]
    raise LogError(f"line {line}: {quoted(cell)} in {quoted(column.name)} could be seconds (--time-unit s) or {doubt}")
