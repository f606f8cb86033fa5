"""What the user has said about a log."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class LogFormat:
    """Whatever is None is found out from the file."""

    time: str | None = None
    time_unit: str | None = None
    log_period: float | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    value: str | None = None
    """The column of values, in a log with one row for each tag."""
    quality: Sequence[str] = ()
    hold: bool = False
    """An input's empty cell means that it has not changed, however few such cells there are."""
    u_before: Sequence[float] = ()
    """The inputs under which the plant had settled before the log began."""
