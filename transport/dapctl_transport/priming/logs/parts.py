"""A time that is spread over columns, such as Year;Month;Day;Hour;Minute;Second."""

import re

import numpy as np

from dapctl.arrays import Array
from dapctl_transport.priming.logs.names import key, split_unit
from dapctl_transport.priming.logs.numbers import is_number
from dapctl_transport.priming.logs.table import Table

_SPELLINGS = (
    "year yr yyyy yy jahr",
    "month mon mo monat",
    "day dd dy tag",
    "hour hours hr hh h stunde",
    "minute minutes min mi mn minuten",
    "second seconds sec ss s sekunde sekunden",
    "millisecond milliseconds msec ms",
)
_RANKS = {word: rank for rank, words in enumerate(_SPELLINGS) for word in words.split()}
_YEAR, _MONTH, _DAY, _HOUR, _MINUTE = range(5)
_MOST = 9999, 12, 366, 24, 60, 61, 999
_SECONDS = 0.0, 0.0, 86400.0, 3600.0, 60.0, 1.0, 1e-3


def part_columns(table: Table, free: list[int]) -> list[int]:
    """From the coarsest part to the finest, with none left out between; nothing unless there are several.

    Elapsed minutes beside elapsed seconds are no parts: the first are not whole, and the second do not stop at 60.
    """
    found: dict[int, int] = {}
    for i, rank in zip(free, _ranks([table.names[i] for i in free]), strict=True):
        if rank is not None and _within(table.sample(i), _MOST[rank]):
            found.setdefault(rank, i)
    ranks = [max(found)] if found else []
    while ranks and ranks[0] - 1 in found and _whole(table.sample(found[ranks[0] - 1])):
        ranks.insert(0, ranks[0] - 1)
    return [found[rank] for rank in ranks] if len(ranks) > 1 and ranks[-1] >= _DAY else []


def are_parts(names: list[str]) -> bool:
    return len(names) > 1 and None not in _ranks(names)


def joined(names: list[str], columns: list[Array]) -> Array:
    """Seconds from some origin; NaN where a part is missing."""
    parts = {rank: values for rank, values in zip(_ranks(names), columns, strict=True) if rank is not None}
    known = np.all([(values >= 0) & (values <= _MOST[rank]) for rank, values in parts.items()], axis=0)
    parts = {rank: values[known] for rank, values in parts.items()}
    seconds = np.sum([_SECONDS[rank] * values for rank, values in parts.items()], axis=0)
    if _MONTH in parts:
        months = 12 * (parts.get(_YEAR, 1970) - 1970) + parts[_MONTH] - 1
        seconds += months.astype(int).astype("datetime64[M]").astype("datetime64[s]").astype(float)
    elif (top := min(parts)) > _DAY:
        seconds = np.unwrap(seconds, period=_SECONDS[top - 1])  # Midnight, or the full hour.
    times = np.full(len(known), np.nan)
    times[known] = seconds - seconds[:1]
    return times


def _ranks(names: list[str]) -> list[int | None]:
    """An 'mm' holds the minutes if it follows the hours, and otherwise the month."""
    ranks: list[int | None] = []
    for word in (key(split_unit(name)[0]) for name in names):
        ranks.append((_MINUTE if ranks[-1:] == [_HOUR] else _MONTH) if word in ("mm", "m") else _RANKS.get(word))
    return ranks


def _within(cells: list[str], most: int) -> bool:
    wholes = (cell.replace(",", ".").partition(".")[0] for cell in cells if is_number(cell))
    inside = [whole.isdecimal() and len(whole) < 5 and int(whole) <= most for whole in wholes]
    return 2 * len(inside) > len(cells) and all(inside)


def _whole(cells: list[str]) -> bool:
    return sum(bool(re.fullmatch(r"\d+([.,]0*)?", cell)) for cell in cells) > 0.9 * len(cells)
