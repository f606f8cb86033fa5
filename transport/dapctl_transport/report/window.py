"""The stretch that `--from` and `--to` ask for, from times as people write them."""

import contextlib
import math
import re
import time
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from dapctl.arrays import Array
from dapctl.errors import ConfigError, quoted
from dapctl_transport.priming.logs.errors import LogError
from dapctl_transport.report.clock import Clock
from dapctl_transport.schedule.times import read_times
from dapctl_transport.storage import Journal

_DAY = timedelta(days=1)
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_BACK = re.compile(r"-?(\d{1,6}(?:\.\d+)?) ?(s|m|min|h|d|days?|hours?|minutes?|seconds?)(?: ago)?")
_OFFSET = r"(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?"
_ZONED = re.compile(rf"(.*(?::\d\d(?:\.\d+)?|[ap]m)) ?(?![ap]m$)({_OFFSET}|[a-z][\w/+-]*)", re.IGNORECASE)
_HOUR = re.compile(r"(?<![\d:.])(\d\d?)((?::\d\d){0,2}) ?([ap]m)$", re.IGNORECASE)
_EXAMPLES = "03:00, yesterday 22:00, 2030-01-31 03:00, 2030-01-31T03:00+01:00, or 2h for two hours before the end"


@dataclass(frozen=True)
class Window:
    clock: Clock
    start: float = -math.inf
    end: float = math.inf

    @classmethod
    def of(cls, start: str | None, end: str | None, zone: str | None, times: Array) -> Self:
        """`times` are the journal's. Raises ConfigError.

        A time of day is the last such before the journal's end; or for the end, the first such after the start.
        """
        texts = [_split(text, option) for text, option in ((start, "--from"), (end, "--to"))]
        stated = next((clock for _, clock in texts if clock), Clock())
        clock, last = stated if zone is None else _clock(zone, "--zone"), float(times[-1])
        (since, since_clock), (until, until_clock) = ((text, own or clock) for text, own in texts)
        low = -math.inf if start is None else _read(since, since_clock, last, "--from")
        high = math.inf if end is None else _read(until, until_clock, last, "--to")
        if isinstance(low, timedelta):
            low = _recurring(low, since_clock, last if isinstance(high, timedelta) else min(high, last))[0]
        if isinstance(high, timedelta):
            before, after = _recurring(high, until_clock, last if start is None else low)
            high = before if start is None and before >= times[0] else after
        if low > high:
            raise ConfigError(f"--from is {clock.moment(low)}, which is after --to, {clock.moment(high)}")
        return cls(clock, low, high)

    def rows(self, times: Array) -> slice:
        """Raises ConfigError if there is no step."""
        inside = np.flatnonzero((times >= self.start) & (times <= self.end))
        if len(inside):
            return slice(int(inside[0]), int(inside[-1]) + 1)
        moment, before, after = self.clock.moment, times[times < self.start], times[times > self.end]
        asked = "".join(f" {word} {moment(at)}" for word, at in (("from", self.start), ("to", self.end)) if moment(at))
        known = f"the journal runs from {self.clock.span(times[0], times[-1])}"
        if len(before) and len(after):
            known = f"the journal has a gap from {self.clock.span(before[-1], after[0])}"
        raise ConfigError(f"there is no step{asked}; {known}")

    def cut(self, journal: Journal, rows: slice) -> Journal:
        events = [
            event._replace(index=event.index - rows.start)
            for event in journal.events
            if rows.start < event.index < rows.stop
            or (event.index == rows.start and not 0 < event.time < self.start)
            or (event.index == rows.stop and (event.time or self.end) <= self.end)
        ]
        plants = [(max(row - rows.start, 0), plant) for row, plant in journal.plants if row < rows.stop]
        scheduled = {name: column[rows] for name, column in journal.scheduled.items()}
        return replace(journal, steps=journal.steps[rows], events=events, scheduled=scheduled, plants=plants)


def _split(text: str | None, option: str) -> tuple[str, Clock | None]:
    """A time without its zone, and that zone's clock."""
    text = " ".join((text or "").split())
    return (zoned[1], _clock(zoned[2], option)) if (zoned := _ZONED.fullmatch(text)) else (text, None)


def _clock(name: str, option: str) -> Clock:
    zone: tzinfo | None = None
    if name.upper() in ("Z", "UTC", "GMT"):
        return Clock(UTC)
    if name == "local" or name.upper() in time.tzname:
        return Clock()
    with contextlib.suppress(ValueError, KeyError, OSError):
        if offset := re.fullmatch(_OFFSET, name, re.IGNORECASE):
            zone = datetime.strptime(f"{offset[1]}{offset[2]:0>2}{offset[3] or '00'}", "%z").tzinfo
        return Clock(zone or ZoneInfo(name))
    raise ConfigError(f"{option}: {quoted(name)} is not a known time zone; write UTC, +01:00 or Europe/Berlin, say")


def _read(text: str, clock: Clock, last: float, option: str) -> float | timedelta:
    """A time, or a time of day. A day alone stands for its start in --from, and for its end in --to."""
    if back := _BACK.fullmatch(text):
        return last - float(back[1]) * _UNITS[back[2][0]]
    if re.fullmatch(r"\d{10}(\.\d*)?", text):
        return float(text)
    if text == "now":
        return time.time()
    today = clock.read(time.time()).date()
    plain = text.lower().replace("today", str(today)).replace("yesterday", str(today - _DAY)).upper()
    plain = _HOUR.sub(lambda hour: f"{hour[1]}{hour[2] or ':00'} {hour[3]}", plain)
    daily, day_only = re.match(r"\d\d?:", plain), ":" not in plain
    try:
        (seconds,) = read_times([plain if daily else f"{plain}{' 00:00' * day_only} UTC"], [1])[1]
        if daily:
            return timedelta(seconds=seconds)
        return clock.time_of(datetime.fromtimestamp(seconds, UTC) + _DAY * (day_only and option == "--to"))
    except (LogError, ValueError, OverflowError, OSError) as error:
        fault = "could have its day or its month first" if "month first" in str(error) else "is not a time"
        raise ConfigError(f"{option}: {quoted(text)} {fault}; write {_EXAMPLES}") from None


def _recurring(of_day: timedelta, clock: Clock, near: float) -> tuple[float, float]:
    """When the clock last showed this time of day, up to `near`; and when it does next."""
    midnight = clock.read(max(near, 3 * _DAY.total_seconds())).replace(hour=0, minute=0, second=0, microsecond=0)
    times = [clock.time_of(midnight + days * _DAY + of_day) for days in (-1, 0, 1)]
    return (times[1], times[2]) if times[1] <= near else (times[0], times[1])
