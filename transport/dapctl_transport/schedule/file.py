"""From a CSV file to a timetable. The table is found as a log's is, but a row that cannot be read is refused."""

import re
from itertools import islice, product
from pathlib import Path

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.config.plant import PlantConfig
from dapctl.config.signals import Signal
from dapctl.errors import InputError, quoted, suggestion
from dapctl.loop.ahead import Ahead
from dapctl.text import is_guessed
from dapctl_transport.priming.logs.errors import LogError
from dapctl_transport.priming.logs.names import key, split_unit
from dapctl_transport.priming.logs.numbers import decimal_mark, is_number, read_numbers
from dapctl_transport.priming.logs.rows import SAMPLE_ROWS, Row, find_separator, split_rows, text_lines
from dapctl_transport.priming.logs.table import Column
from dapctl_transport.schedule.times import read_times, without_serials
from dapctl_transport.schedule.timetable import Clock, Timetable
from dapctl_transport.schedule.units import are_units, in_unit, with_unit_row

Places = dict[str, set[tuple[str, int]]]
"""For a column's title, each schedule and entry that it may mean."""

_TIMING = "tick", "date", "time"
_SCHEDULES = {key(name): name for name in Ahead._fields}
_NO_LIMIT = {"x_floor": ("-inf", -np.inf), "x_ceiling": ("inf", np.inf)}


def read_timetable(path: Path, plant: PlantConfig) -> Timetable:
    """Raises InputError, naming the file, the line and the fault."""
    data = b""
    try:
        return _read(text_lines(data := path.read_bytes()), plant)
    except OSError as error:
        raise InputError("bad_ahead", f"{path}: cannot be read: {error.strerror}") from None
    except LogError as error:
        # A log's reader names an option that a schedule does not have.
        reason = re.sub(r"give --decimal.*", "write it with another number of decimals, and no such mark", str(error))
        if is_guessed(data) and not all(name.isascii() for name in (reason, *_named(plant))):
            reason += ". The file is not UTF-8, which may be the cause; save it as that"
        raise InputError("bad_ahead", f"{path}: {reason}") from None


def _read(lines: list[str], plant: PlantConfig) -> Timetable:
    named = _named(plant)
    separator, header = _header(lines, named)
    columns = _columns(header, [row for row in split_rows(lines, separator, header.line) if not row.comment])
    if _has_unit_row(columns, named):
        columns = [with_unit_row(column) for column in columns]
    timing = {name: column for name in _TIMING for column in columns if _bare(column.name) == name}
    signals = [column for column in columns if _bare(column.name) not in _TIMING]
    if len(timing) + len(signals) < len(columns) or ("tick" in timing and len(timing) > 1):
        raise LogError(f"line {header.line}: two columns say when a row starts; keep either 'tick' or 'time'")
    clock, starts = _starts(timing, plant)

    usual = {"setpoint": plant.setpoint, "d": [np.nan] * plant.disturbances, "price": [0.0] * plant.inputs}
    usual |= {"x_floor": plant.x_floor, "x_ceiling": plant.x_ceiling}
    placed: dict[tuple[str, int], Column] = {}
    for column in signals:
        if (place := _place(column, usual, named, header.line)) is None:
            continue
        name, i = place
        if place in placed:
            raise LogError(f"line {header.line}: {quoted(column.name)} is a second column for {name}{i + 1}")
        placed[place] = in_unit(column, None if name == "price" else _signals(plant, name)[i], header.line)
    mark = decimal_mark(cell for column in placed.values() for cell in column.cells)
    values: dict[str, Array] = {}
    for (name, i), column in placed.items():
        rows = values.setdefault(name, np.tile(usual[name], (len(starts) + 1, 1)))
        rows[:, i] = _held(column, _numbers(column, name, mark, separator), usual[name][i], clock)
    if not values:
        raise LogError(f"line {header.line}: no column names a schedule; expected one of {', '.join(Ahead._fields)}")
    if "d" in values and len(absent := np.flatnonzero(np.isnan(values["d"][0]))):
        raise LogError(f"line {header.line}: d{absent[0] + 1} is missing; a forecast needs every disturbance")
    _check_band(values, plant, columns[0].lines)
    return Timetable(clock, starts, values, 1.0 if clock == "tick" else plant.period or 1.0)


def _named(plant: PlantConfig) -> Places:
    """'setpoint Room' and 'Room setpoint' are the same. A bare name is that of a setpoint or a forecast."""
    places: Places = {}
    for name in Ahead._fields:
        words = [name, name.removeprefix("x_"), *[""] * (name in ("setpoint", "d"))]
        for (i, signal), word in product(enumerate(_signals(plant, name)), words):
            if signal.label != signal.symbol and key(signal.name):
                for title in word + signal.name, signal.name + word:
                    places.setdefault(key(title), set()).add((name, i))
    return places


def _signals(plant: PlantConfig, schedule: str) -> tuple[Signal, ...]:
    return {"price": plant.u_signals, "d": plant.d_signals}.get(schedule, plant.x_signals)


def _is_schedule(title: str, named: Places) -> bool:
    return _bare(title) in named or _bare(title).rstrip("0123456789") in _SCHEDULES


def _has_unit_row(columns: list[Column], named: Places) -> bool:
    when = [column.cells[0] for column in columns if _bare(column.name) in _TIMING]
    values = [column.cells[0] for column in columns if _is_schedule(column.name, named)]
    return len(columns[0].cells) > 1 and are_units(when, values)


def _header(lines: list[str], named: Places) -> tuple[str, Row]:
    """The separator, and the first row that names a time and something else. Titles may stand above it."""
    for separator in find_separator(lines), *",;\t|":
        for row in islice(split_rows(lines, separator), SAMPLE_ROWS):
            if set(map(_bare, row.cells)) & set(_TIMING) and any(_is_schedule(cell, named) for cell in row.cells):
                return separator, row
    raise LogError(f"has no header with a column 'tick' or 'time', and one or more of {', '.join(Ahead._fields)}")


def _columns(header: Row, rows: list[Row]) -> list[Column]:
    if not rows:
        raise LogError(f"line {header.line}: no row follows the header")
    width = max(i for i, cell in enumerate(header.cells) if cell) + 1
    for row in rows:
        if any(row.cells[width:]):
            raise LogError(
                f"line {row.line}: has more cells than the header's {width}; "
                "if its numbers have decimal commas, save the file with semicolons between cells"
            )
    padded, lines = [row.cells + [""] * width for row in rows], [row.line for row in rows]
    return [Column(name, [cells[i] for cells in padded], lines) for i, name in enumerate(header.cells) if name]


def _bare(name: str) -> str:
    return key(split_unit(name)[0])


def _starts(timing: dict[str, Column], plant: PlantConfig) -> tuple[Clock, Array]:
    lines = next(iter(timing.values())).lines
    cells = [" ".join(parts) for parts in zip(*(column.cells for column in timing.values()), strict=True)]
    clock: Clock = "tick"
    if "tick" in timing:
        starts = np.array([*map(_tick, cells, lines)])
    elif plant.period is None:
        raise LogError("gives times, but plant.period is not set; set it, or count the rows in a column 'tick'")
    else:
        units = {split_unit(column.name)[1].upper() for column in timing.values()}
        texts = without_serials({name: column.cells for name, column in timing.items()})
        clock, starts = read_times(texts, lines, utc=bool(units & {"UTC", "GMT", "Z"}))
    if len(back := np.flatnonzero(np.diff(starts) <= 0) + 1):
        advice = "; where the clocks go back, add the offset, as in 02:30+01:00" * (clock == "date")
        raise LogError(f"line {lines[back[0]]}: {quoted(cells[back[0]])} is not later than the row above it{advice}")
    return clock, starts


def _tick(cell: str, line: int) -> float:
    """Three zeros after a mark could be decimals or thousands, so they are refused."""
    if not (whole := re.fullmatch(r"\+?(\d{1,15})([.,]00?)?", re.sub(r"(?<=\d)[\s'’](?=\d{3})", "", cell))):
        raise LogError(f"line {line}: the tick is {quoted(cell)}; expected a whole number in plain digits, as in 1200")
    return float(whole[1])


def _place(column: Column, usual: dict[str, Vector], named: Places, line: int) -> tuple[str, int] | None:
    """The schedule and the entry that a column is for; None for one of remarks. `d2` and `d[1]` are the same."""
    bare, shown = _bare(column.name), f"line {line}: {quoted(column.name)}"
    stem = bare.rstrip("0123456789")
    if bare in named and (stem == bare or stem not in _SCHEDULES):  # A numbered column always means what it says.
        places = named[bare] | ({(_SCHEDULES[bare], 0)} if bare in _SCHEDULES else set())
        if len(places) > 1:
            raise LogError(
                f"{shown} could be {' or '.join(f'{name}{i + 1}' for name, i in sorted(places))}; write that"
            )
        return next(iter(places))
    if stem not in _SCHEDULES:
        if not any(map(is_number, in_unit(column, None, line).cells)):
            return None
        raise LogError(f"{shown} is no schedule; {suggestion(stem, Ahead._fields)}")
    name, number = _SCHEDULES[stem], bare[len(stem) :]
    if not (width := len(usual[name])):
        raise LogError(f"{shown} is a forecast, but plant.disturbances is 0")
    i = int(number[:9]) - (f"[{number}]" not in column.name) if number else 0 if width == 1 else -1
    if not 0 <= i < width:
        raise LogError(f"{shown} names no signal; expected {name if width == 1 else f'{name}1 to {name}{width}'}")
    return name, i


def _numbers(column: Column, name: str, mark: str | None, separator: str) -> Array:
    """NaN for an empty cell."""
    numbers = read_numbers(column.cells, column.lines, mark, separator)
    word, unbounded = _NO_LIMIT.get(name, ("", np.nan))
    for k in np.flatnonzero(np.isnan(numbers)):
        if word and column.cells[k].lower() in (word, "none"):
            numbers[k] = unbounded
        elif column.cells[k]:
            expected = "a number" + ", or 'none' for no limit" * bool(word)
            raise LogError(
                f"line {column.lines[k]}: {quoted(column.name)} holds {quoted(column.cells[k])}; expected {expected}"
            )
    return numbers


def _held(column: Column, numbers: Array, usual: float, clock: Clock) -> Array:
    """With a first entry for the time before the first row, and the value above in place of each empty cell."""
    known = numbers[~np.isnan(numbers)]
    if not len(known):
        raise LogError(f"the column {quoted(column.name)} is empty; fill it, or remove it")
    before = known[-1] if clock == "daily" else known[0] if np.isnan(usual) else usual
    held: Array = np.append(before, known)[np.append(0, np.cumsum(~np.isnan(numbers)))]
    return held


def _check_band(values: dict[str, Array], plant: PlantConfig, lines: list[int]) -> None:
    crossed = np.atleast_2d(np.greater(values.get("x_floor", plant.x_floor), values.get("x_ceiling", plant.x_ceiling)))
    if crossed[1:].any():
        k, i = np.argwhere(crossed[1:])[0]
        raise LogError(f"line {lines[k]}: x_floor{i + 1} is above x_ceiling{i + 1}")
