"""LabVIEW measurement files. Each segment has a header of its own, which may be the only place that gives the rate."""

import re
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from dapctl.arrays import Array
from dapctl.errors import quoted
from dapctl.vectors import HUGE
from dapctl_transport.priming.logs.errors import LogError
from dapctl_transport.priming.logs.names import matches
from dapctl_transport.priming.logs.numbers import is_number
from dapctl_transport.priming.logs.resample import JUMP
from dapctl_transport.priming.logs.rows import SAMPLE_ROWS, Row, split_rows
from dapctl_transport.priming.logs.stamps import read_stamps

_X = "X_Value"
_MARK = re.compile(r'"?X_Value"?([\t,;])')
_STEP = re.compile(r'"?Delta_X"?([\t,;])(.*?)(\1|$)')


@dataclass
class _Segment:
    header: dict[str, Row]
    """By each row's first cell. That of X_Value names the columns."""
    rows: list[Row] = field(default_factory=list)


def one_table(lines: list[str], wanted: list[str]) -> tuple[list[str], str] | None:
    """Line for line, all segments under one header with seconds in X_Value; and the separator. None for other logs."""
    separator = next((mark[1] for line in islice(lines, SAMPLE_ROWS) if (mark := _MARK.match(line))), None)
    if not separator or any(matches(name, [_X, "1"]) for name in wanted):
        return None
    if not (segments := _segments(lines, separator)):
        return None
    table = [""] * len(lines)
    names: list[str] = []
    before, origin, shift = np.zeros(0), ("", 0.0), 0.0
    for segment in segments:
        titles = segment.header[_X]
        if titles.cells != names:
            names, table[titles.line - 1] = titles.cells, lines[titles.line - 1]
        channels = _channels(names, wanted)
        times = _times(segment, channels)
        started = " ".join(_field(segment.header, name, channels[0]) for name in ("Date", "Time"))
        if not len(before):
            origin = started, times[0]
        elif not times[0] + shift > before[-1]:  # Each segment counts from its own start.
            since = np.diff(read_stamps([origin[0], started], minutes_first=False))[0]
            shift = np.nan_to_num(since + origin[1] - times[0])
        if len(before) > 1 and not 0 < times[0] + shift - before[-1] < JUMP * (before[-1] - before[-2]):
            table[segment.rows[0].line - 2] = separator.join(names)  # A gap, even if the times are to be ignored.
        before = times + shift
        for row, time in zip(segment.rows, before, strict=True):
            cell = "" if np.isnan(time) else f"{time:.9f}"
            table[row.line - 1] = cell + separator + lines[row.line - 1].partition(separator)[2]
    return table, separator


def stated_step(lines: list[str]) -> float | None:
    """The Delta_X of a file that has lost its X_Value."""
    step = next((_number(found[2]) for line in islice(lines, SAMPLE_ROWS) if (found := _STEP.match(line))), 0.0)
    return step if step > 0 else None


def _segments(lines: list[str], separator: str) -> list[_Segment]:
    """A header may give only what has changed."""
    segments, special = [_Segment({})], False
    for row in split_rows(lines, separator):
        first, segment = row.cells[0], segments[-1]
        special = first == "***Start_Special***" or (special and first != "***End_Special***")
        if special or row.comment:
            continue
        if first in (_X, "Channels", "Date", "Time", "X_Dimension", "X0", "Delta_X"):
            if segment.rows:
                segments.append(segment := _Segment(dict(segment.header)))
            segment.header[first] = row
        elif _X in segment.header and (not first or is_number(first)):
            segment.rows.append(row)
    return [segment for segment in segments if segment.rows]


def _channels(names: list[str], wanted: list[str]) -> list[int]:
    found = [i for name in wanted for i in matches(name, names) or ([int(name) - 1] if name.isdecimal() else [])]
    return [i for i in found if 0 < i < len(names)] or [1]


def _field(header: dict[str, Row], name: str, channel: int) -> str:
    """Where each channel has an X column, its entries stand above that."""
    cells = header[name].cells[1 : channel + 1] if name in header else []
    return next(filter(None, reversed(cells)), "")


def _step(header: dict[str, Row], channels: list[int]) -> float:
    if (dimension := _field(header, "X_Dimension", channels[0])).lower() not in ("", "time"):
        raise LogError(f"line {header['X_Dimension'].line}: X_Dimension is {quoted(dimension)}; expected 'Time'")
    steps = [_number(_field(header, "Delta_X", channel)) for channel in channels]
    if max(steps) > 1.001 * min(steps):
        raise LogError(
            f"line {header['Delta_X'].line}: the channels differ in Delta_X, from {min(steps):g} to {max(steps):g} s, "
            "so a row does not hold one moment; resample them to one rate before they are written"
        )
    return steps[0]


def _times(segment: _Segment, channels: list[int]) -> Array:
    """From X_Value, or where the file leaves that empty, from X0 and Delta_X."""
    names, step = segment.header[_X].cells, _step(segment.header, channels)
    columns = sorted({max(i for i in range(channel) if names[i] == _X) for channel in channels})
    times = np.array([[_number("".join(row.cells[i : i + 1])) for i in columns] for row in segment.rows])
    if len(apart := np.flatnonzero(np.ptp(times, axis=1) > step)):
        raise LogError(
            f"line {segment.rows[apart[0]].line}: the channels differ in X_Value; a row must hold one moment"
        )
    if np.isfinite(times).any():
        return times[:, 0]
    counted: Array = np.nan_to_num(_number(_field(segment.header, "X0", channels[0]))) + step * np.arange(len(times))
    return counted


def _number(cell: str) -> float:
    try:
        number = float(cell.replace(",", "."))
    except ValueError:
        return np.nan
    return number if abs(number) <= HUGE else np.nan
