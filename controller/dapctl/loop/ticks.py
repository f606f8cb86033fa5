"""The rules for tick numbers."""

from typing import Any

from dapctl.errors import InputError, quoted
from dapctl.vectors import is_number

MAX_TICK = 2**53
MAX_JUMP = 1_000_000

_WAY_OUT = "to start a new run, reset first (or send tick 0, if you send no run name)"


def checked_tick(t: Any) -> int:
    if type(t) is int and 0 <= t <= MAX_TICK:
        return t
    if not is_number(t) or not 0 <= t <= MAX_TICK or t != int(t):
        raise InputError("bad_tick", f"t is {quoted(t)}; expected a whole number from 0 to 2^53")
    return int(t)


def staleness(t: int, last: int) -> str | None:
    """Why tick t, in a request that is not a repeat, cannot follow tick `last`."""
    if t == last:
        return f"tick {t} was already served with other values; send tick {last + 1}, or, {_WAY_OUT}"
    if t < last:
        return f"tick {t} is older than tick {last}; send tick {last + 1}, or, {_WAY_OUT}"
    if t - last > MAX_JUMP:
        return f"tick {t} is more than {MAX_JUMP:,} ahead of tick {last}; send tick {last + 1}, or, {_WAY_OUT}"
    return None
