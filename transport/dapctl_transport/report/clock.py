"""Times as a clock in one zone shows them."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

_DAY = 86400
_STRIDES = (
    *(digit * 10.0**power for power in (-3, -2, -1) for digit in (1, 2, 5)),
    *(count * unit for unit in (1, 60) for count in (1, 2, 5, 10, 15, 30)),
    *(hours * 3600 for hours in (1, 2, 3, 6, 12)),
    *(days * _DAY for days in (1, 2, 4, 7, 14, 28, 56, 112, 224, 448, 100_000)),
)


def is_time(time: float) -> bool:
    return _DAY < time < 1e11


@dataclass(frozen=True)
class Clock:
    zone: tzinfo | None = None
    """None is the machine's own."""

    def read(self, time: float) -> datetime:
        return datetime.fromtimestamp(time, UTC).astimezone(self.zone)

    def time_of(self, reading: datetime) -> float:
        """Whatever zone the reading names is ignored."""
        return reading.replace(tzinfo=self.zone).timestamp()

    def moment(self, time: float) -> str:
        return f"{self.read(time):%Y-%m-%d %H:%M:%S}" if is_time(time) else ""

    def zone_names(self, *times: float) -> str:
        """Such as "CET (UTC+01:00)". There are two if summer time began or ended."""
        names = []
        for reading in map(self.read, filter(is_time, times)):
            name, offset = reading.tzname() or "", f"{reading:%z}"
            utc = f"UTC{offset[:3]}:{offset[3:5]}".removesuffix("+00:00")
            names.append(f"{name} ({utc})" if name.isalpha() and name != utc else utc)
        return " and ".join(dict.fromkeys(names))

    def span(self, first: float, last: float) -> str:
        start, end = self.moment(first), self.moment(last)
        if not start or not end:
            return ""
        return f"{start}{f' to {end.removeprefix(start[:11])}' * (end != start)} {self.zone_names(first, last)}"

    def round_times(self, first: float, last: float, most: int) -> list[float]:
        """At most so many, at which the clock shows a round reading."""
        stride = next(stride for stride in _STRIDES if stride * most >= last - first)
        offsets = {self._offset(time) for time in (first, (first + last) / 2, last)}
        return sorted(
            time
            for offset in offsets
            for count in range(math.ceil((first + offset) / stride), math.floor((last + offset) / stride) + 1)
            if self._offset(time := count * stride - offset) == offset
        )

    def labels(self, times: list[float]) -> list[str]:
        """As short as tells them apart. The day is named wherever it changes."""
        readings = [self.read(round(time, 3)) for time in times]
        stride = (max(times) - min(times)) / (len(times) - 1) if len(times) > 1 else 1.0
        decimals = min(max(math.ceil(-math.log10(max(stride, 1e-3)) - 0.01), 0), 3)
        width = 5 if stride >= 59.9 else 8 + decimals + bool(decimals)
        several, labels = len({reading.date() for reading in readings}) > 1, []
        for k, reading in enumerate(readings):
            day, hour = f"{reading.day} {reading:%b}", f"{reading:%H:%M:%S.%f}"[:width]
            if several and (not k or reading.date() != readings[k - 1].date()):
                hour = day if hour == "00:00" else f"{day} {hour}"
            labels.append(hour)
        return labels

    def _offset(self, time: float) -> float:
        offset = self.read(time).utcoffset()
        return offset.total_seconds() if offset else 0.0
