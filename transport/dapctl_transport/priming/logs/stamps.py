"""Dates and times of day as seconds."""

import re
from datetime import date
from functools import lru_cache

import numpy as np

from dapctl.arrays import Array

_DAY = 86400.0
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(
    r"""([a-z]{3},?\ )??
    (?P<date> \d{1,4}(?P<mark>[-/.])\d\d?(?P=mark)\d{1,4} | \d\d?[-/.\ ]+[a-z]{3,9}[-/.,\ ]+\d{2,4}
            | [a-z]{3,9}\.?\ +\d\d?,?\ \d{4} | (?P<days>\d+)\ days?(?=,?\ \d) )?
    ( (^|[t_]|,?\ +) (?P<h>\d+):(?P<m>\d\d) (:(?P<s>\d\d))? ([.,](?P<fraction>\d+)|:(?P<ms>\d{3}))?
      (\ ?(?P<half>[ap])\.?m\.?)? (\ ?(z|utc|gmt|[a-z]{1,3}t))? (\ ?(?P<zone>[-+]\d\d):?(?P<zone_m>\d\d)?)? )?""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_ORDERS = ("ymd", "dmy", "mdy")


def is_stamp(cell: str) -> bool:
    return _parse(cell) is not None


def has_date(cell: str) -> bool:
    return bool((stamp := _parse(cell)) and stamp["date"])


def has_clock(cell: str) -> bool:
    return bool((stamp := _parse(cell)) and stamp["h"])


def is_bare(cell: str) -> bool:
    """Like 02:05, with nothing to say whether that is hours and minutes."""
    stamp = _parse(cell)
    return bool(stamp and not any(stamp[group] for group in ("date", "s", "fraction", "half", "zone")))


def read_stamps(cells: list[str], *, minutes_first: bool) -> Array:
    """Seconds from some origin, with NaN for other cells. `minutes_first` reads 12:30 as minutes and seconds.

    Only differences matter. So of the orders of day, month and year that fit most cells, the one in which the log
    jumps least is right, or else as good as the right one: a gap is a gap whatever its length.
    """
    dates: list[str | None] = []
    clock = np.full(len(cells), np.nan)
    wrap = _DAY
    for i, stamp in enumerate(map(_parse, cells)):
        dates.append(stamp["date"] if stamp else None)
        if stamp:
            clock[i] = _seconds(stamp)
            if stamp["h"] and not (stamp["s"] or stamp["date"]) and (minutes_first or stamp["fraction"]):
                clock[i], wrap = 60 * int(stamp["h"]) + int(stamp["m"]) + float(f"0.{stamp['fraction'] or 0}"), 3600.0
    if not any(dates):
        known = np.isfinite(clock)
        clock[known] = np.unwrap(clock[known], period=wrap)  # Midnight, or the full hour.
        return clock
    readings = [np.array([_day(text, order) for text in dates]) for order in _ORDERS]
    days = min(readings, key=lambda day: (np.isnan(day).sum(), np.abs(np.diff(day[np.isfinite(day)])).sum()))
    seconds: Array = (days - np.fmin.reduce(days)) * _DAY + clock
    return seconds


def _parse(cell: str) -> re.Match[str] | None:
    stamp = _STAMP.fullmatch(cell.strip("[]").replace("\u202f", " ")) if len(cell) < 64 else None
    return stamp if stamp and (stamp["date"] or stamp["h"]) else None


def _seconds(stamp: re.Match[str]) -> float:
    hour = int(stamp["h"] or 0)
    if stamp["half"]:
        hour = hour % 12 + 12 * (stamp["half"].lower() == "p")
    zone = stamp["zone"] or "+0"
    minutes = 60 * (hour - int(zone)) + int(stamp["m"] or 0) - int(zone[0] + (stamp["zone_m"] or "0"))
    return 60 * minutes + float(f"{stamp['s'] or 0}.{stamp['fraction'] or stamp['ms'] or 0}")


@lru_cache(maxsize=64)
def _day(text: str | None, order: str) -> float:
    parts = re.findall(r"\d+|[a-z]+", (text or "").lower())
    if len(parts) == 2:  # "3 days"
        return float(parts[0])
    try:
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        return date(int(year) + 2000 * (len(year) <= 2), number, int(day)).toordinal()
    except (ValueError, IndexError):
        return np.nan
