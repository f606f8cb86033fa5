"""A schedule's times. Unlike a log's, they must be placed on the calendar, so nothing about them is guessed."""

import contextlib
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np

from dapctl.arrays import Array
from dapctl.errors import quoted
from dapctl_transport.priming.logs.errors import LogError
from dapctl_transport.schedule.timetable import Clock

_TIMES = "%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p"
_DAYS = "%d.%m.", "%d/%m/", "%m/%d/", "%d-%m-", "%m-%d-", "%d-%b-", "%d %b ", "%d %B ", "%b %d ", "%B %d "
_DATES = "%Y-%m-%d", "%Y/%m/%d", *(day + year for day in _DAYS for year in ("%Y", "%y"))
_LAYOUTS = (*_DATES, *(f"{date} {time}{zone}" for date in _DATES for time in _TIMES for zone in ("", "%z", " %z")))
_UNIX = re.compile(r"\d{10}(\.\d*)?")
_EXAMPLE = "2030-01-31 06:00"
_SERIAL = re.compile(r"[4-6]\d{4}([.,]\d+)?")
"""Days since 30 December 1899, as spreadsheets count them: from the year 2009 to 2091."""
_FRACTION = re.compile(r"0([.,]\d+)?")


def without_serials(columns: dict[str, list[str]]) -> list[str]:
    """The cells of "date" and "time", joined, with a spreadsheet's numbers of days written out.

    Whole numbers under "time" are left as they are: they could as well count seconds.
    """
    dates, times = columns.get("date", []), columns.get("time", [])
    if dates and all(map(_FRACTION.fullmatch, times)):
        times = [f"{_moment(cell):%H:%M:%S}" for cell in times]
    first = dates or times
    if all(map(_SERIAL.fullmatch, first)) and (dates or not all(map(str.isdigit, first))):
        first = [f"{_moment(cell):%Y-%m-%d}" if dates and times else str(_moment(cell)) for cell in first]
    return [" ".join(parts) for parts in zip(first, times, strict=True)] if dates and times else first


def read_times(cells: list[str], lines: list[int], *, utc: bool = False) -> tuple[Clock, Array]:
    """Raises LogError. A time without an offset is local, unless the column is in `utc`."""
    texts = [re.sub(r"\s*UTC$", "Z", " ".join(cell.replace(", ", " ").split())) for cell in cells]
    clock: Clock = "daily" if re.match(r"\d\d?:", texts[0]) else "date"
    readers: list[Callable[[str], float]] = [_of_day]
    if clock == "date":
        readers = [partial(_iso, utc), _unix, *(partial(_dated, utc, layout) for layout in _LAYOUTS)]
    elif utc and any(datetime(2030, month, 1).astimezone().utcoffset() for month in (1, 7)):
        raise LogError(f"line {lines[0]}: times that repeat every day are on the local clock, not in UTC; convert them")
    # Each way to read the first row is followed down the column, until a row does not fit it.
    readings: dict[Callable[[str], float], list[float]] = {reader: [] for reader in readers}
    for text, cell, line in zip(texts, cells, lines, strict=True):
        for reader in list(readings):
            try:
                readings[reader].append(reader(text))
            except (ValueError, OverflowError, OSError):
                del readings[reader]
        if not readings:
            raise LogError(
                f"line {line}: {quoted(cell)} is not a time{'' if line == lines[0] else ' like those above it'}; write "
                f"{_EXAMPLE}, or 06:00 for every day, or name the column 'tick' if it counts ticks"
            )
    first, *others = map(np.array, readings.values())
    for other in others:
        if len(differing := np.flatnonzero(other != first)):
            k = differing[0]
            raise LogError(
                f"line {lines[k]}: {quoted(cells[k])} could have its day or its month first; write {_EXAMPLE}"
            )
    return clock, first


def _of_day(text: str) -> float:
    for layout in _TIMES:
        with contextlib.suppress(ValueError):
            return (datetime.strptime(text, layout) - datetime.strptime("", "")).total_seconds()
    raise ValueError(text)


def _moment(days: str) -> datetime:
    return datetime(1899, 12, 30) + timedelta(seconds=round(86400 * float(days.replace(",", "."))))


def _seconds(moment: datetime, utc: bool) -> float:
    return (moment.replace(tzinfo=UTC) if utc and not moment.tzinfo else moment).timestamp()


def _iso(utc: bool, text: str) -> float:
    if text.isdigit():
        raise ValueError(text)
    return _seconds(datetime.fromisoformat(text), utc)


def _unix(text: str) -> float:
    if not _UNIX.fullmatch(text):
        raise ValueError(text)
    return float(text)


def _dated(utc: bool, layout: str, text: str) -> float:
    return _seconds(datetime.strptime(text, layout), utc)
