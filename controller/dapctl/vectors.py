"""Numbers as callers write them, turned into checked lists of floats."""

import math
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from dapctl.arrays import Vector
from dapctl.errors import InputError, quoted

HUGE = 1e100
"""Larger finite values count as this one, so that their squares stay finite."""

MISSING = math.nan
"""A reading that did not come. It is one object, so that lists that hold it compare equal."""

_FLOAT, _FLOATS, _NUMBERS = np.dtype(float), {float}, {float, int}


def checked_vector(value: Any, size: int | None, name: str, code: str, source: str = "") -> Vector:
    """A new list of `size` finite floats (any size for None). A bare number is a vector of one.

    `source` ends the message about a wrong size.
    """
    entries = value.tolist() if isinstance(value, np.ndarray) else value
    if type(entries) is list and len(entries) == size and _FLOATS.issuperset(map(type, entries)):  # noqa: SIM102
        if math.hypot(*entries) < HUGE:
            return entries[:] if entries is value else entries
    if type(entries) is list and len(entries) == size and _NUMBERS.issuperset(map(type, entries)):
        with suppress(OverflowError):
            if math.hypot(*entries) < HUGE:
                return list(map(float, entries))
    if is_number(entries):
        entries = [entries]
    elif not isinstance(entries, list | tuple):
        if not hasattr(entries, "__array__") or isinstance(entries, np.generic):
            raise InputError(code, f"{name} is {quoted(entries)}; expected a list of numbers")
        return checked_vector(np.asarray(entries), size, name, code, source)
    if size is not None and len(entries) != size:
        raise InputError(code, f"{name} has {len(entries)} entries; this plant has {size}{source}")
    for index, entry in enumerate(entries):
        if not is_number(entry) or not -math.inf < entry < math.inf:
            shown = quoted(entry.item() if isinstance(entry, np.generic) else entry)
            raise InputError(code, f"{name}[{index}] is {shown}; expected a finite number")
    return [min(max(float(entry), -HUGE), HUGE) if _fits(entry) else _huge(entry) for entry in entries]


def checked_readings(value: Any, size: int, name: str, code: str, source: str = "") -> Vector:
    """As `checked_vector`, but an entry None is a sensor without a reading, and becomes MISSING."""
    if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == (size,):
        readings: Vector = value.tolist()
        if math.hypot(*readings) < HUGE:
            return readings
    try:
        return checked_vector(value, size, name, code, source)
    except InputError:
        entries = value.tolist() if isinstance(value, np.ndarray) else value
        if not isinstance(entries, list | tuple):
            raise
    numbers = checked_vector([0.0 if entry is None else entry for entry in entries], size, name, code, source)
    return [MISSING if entry is None else number for entry, number in zip(entries, numbers, strict=True)]


def with_nones(readings: Vector) -> list[float | None]:
    """The inverse of `checked_readings`."""
    return [value if value == value else None for value in readings]


def is_number(value: object) -> bool:
    return type(value) is float or (isinstance(value, Real) and not isinstance(value, bool))


def _fits(number: Any) -> bool:
    return not isinstance(number, int) or abs(number) < HUGE


def _huge(number: int) -> float:
    return HUGE if number > 0 else -HUGE
