"""What is known of the future: schedules of setpoints, disturbances, prices and limits."""

import math
from collections.abc import Mapping
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from dapctl.arrays import Array, Tree, Vector
from dapctl.config import Config
from dapctl.errors import InputError, quoted, suggestion
from dapctl.vectors import HUGE, is_number

MAX_ROWS = 1024

_CODE = "bad_ahead"
_OPEN = {"x_floor": -math.inf, "x_ceiling": math.inf}


class Ahead(NamedTuple):
    """Row k of each schedule is for k ticks from now, and its last row holds from then on. None: there is none."""

    setpoint: Array | None = None
    d: Array | None = None
    price: Array | None = None
    x_floor: Array | None = None
    x_ceiling: Array | None = None

    def after(self, ticks: int) -> "Ahead | None":
        """The same schedules so many ticks later. A setpoint or a forecast that has run out has no more to say."""
        passing = ("setpoint", "d") if ticks else ()
        moved = [
            None if rows is None or (len(rows) == 1 and name in passing) else rows[min(ticks, len(rows) - 1) :]
            for name, rows in zip(self._fields, self, strict=True)
        ]
        return Ahead(*moved) if any(rows is not None for rows in moved) else None

    def updated(self, schedules: Mapping[str, Array]) -> "Ahead | None":
        """With these in place of their namesakes; one without rows ends its namesake. None if no schedule is left."""
        merged = self._replace(**{name: rows if len(rows) else None for name, rows in schedules.items()})
        return merged if any(rows is not None for rows in merged) else None

    def eventless(self, ticks: int) -> bool:
        """Whether they hold only a setpoint and disturbances, which stay as they are for so many ticks."""
        return all(rows is None for rows in self[2:]) and not any(
            rows is not None and np.count_nonzero(rows[:ticks] != rows[0]) for rows in self[:2]
        )

    def stored(self) -> Tree:
        return {name: rows for name, rows in self._asdict().items() if rows is not None}


def announced(ahead: Ahead | None, schedules: dict[str, Array], *, started: bool) -> Ahead | None:
    """With schedules whose first row is for the next tick. In a run that has `started`, the last tick keeps its row."""
    held = ahead or Ahead()
    now = {name: rows[: int(started)] for name, rows in (schedules | held.stored()).items()}
    return held.updated({name: np.vstack([now[name], rows]) if len(rows) else rows for name, rows in schedules.items()})


def overridden(ahead: Ahead | None, setpoint: Vector) -> Ahead | None:
    """A plain setpoint that differs from its schedule ends that."""
    if ahead and ahead.setpoint is not None and ahead.setpoint[0].tolist() != setpoint:
        return ahead.updated({"setpoint": np.zeros(0)})
    return ahead


def checked_ahead(ahead: Any, config: Config) -> dict[str, Array]:
    """New arrays, a row a tick. Raises InputError, naming the schedule and its fault."""
    plant = config.plant
    if not isinstance(ahead, Mapping):
        raise InputError(_CODE, f"ahead is {quoted(ahead)}; expected a mapping from {', '.join(Ahead._fields)} to rows")
    widths = dict.fromkeys(Ahead._fields, plant.states) | {"d": plant.disturbances, "price": plant.inputs}
    schedules = {}
    for name, rows in ahead.items():
        if rows is None:
            continue
        if not isinstance(name, str) or name not in widths:
            raise InputError(_CODE, f"ahead has the unknown key {quoted(name)}; {suggestion(name, widths)}")
        if config.learning.profile == "paper":
            raise InputError(_CODE, f"ahead.{name}: the paper profile cannot use it; leave it out, or use 'practical'")
        if not widths[name]:
            raise InputError(_CODE, "ahead.d is given, but plant.disturbances is 0; set it to their number")
        schedules[name] = _rows(rows, widths[name], name)
    return schedules


def _rows(rows: Any, width: int, name: str) -> Array:
    if hasattr(rows, "__array__"):
        rows = np.asarray(rows)
    if not isinstance(rows, list | tuple) and not getattr(rows, "ndim", 0):
        raise InputError(_CODE, f"ahead.{name} is {quoted(rows)}; expected a list of rows, one for each tick")
    if len(rows) > MAX_ROWS:
        raise InputError(_CODE, f"ahead.{name} has {len(rows):,} rows; expected at most {MAX_ROWS:,}")
    numeric = isinstance(rows, np.ndarray) and rows.dtype.kind in "fiu"
    if numeric and (rows.shape[1:] == (width,) or (rows.ndim == 1 and width == 1)):
        table: Array = rows.astype(float).reshape(-1, width)
    elif type(rows) is list and _are_floats(rows, width):
        table = np.fromiter(chain.from_iterable(rows), float, len(rows) * width).reshape(-1, width)
    else:
        listed = rows.tolist() if isinstance(rows, np.ndarray) else rows
        table = np.array([_row(row, width, name, k) for k, row in enumerate(listed)], dtype=float).reshape(-1, width)
    if np.abs(table).max(initial=0.0) <= HUGE:
        return table
    sound = (np.abs(table) <= HUGE) | (table == _OPEN.get(name, 0.0))
    if not sound.all():
        k, i = np.argwhere(~sound)[0]
        raise InputError(_CODE, f"ahead.{name}[{k}][{i}] is {table[k, i]:g}; expected a finite number")
    return table


def _are_floats(rows: list[Any], width: int) -> bool:
    """The usual form on the wire, which needs no look at each row."""
    regular = {*map(type, rows)} == {list} and {*map(len, rows)} == {width}
    return regular and {*map(type, chain.from_iterable(rows))} == {float}


def _row(row: Any, width: int, name: str, k: int) -> Any:
    if type(row) is list and len(row) == width and {*map(type, row)} == {float}:
        return row
    entries = row.tolist() if isinstance(row, np.ndarray) else row
    entries = entries if isinstance(entries, list | tuple) else [entries]
    if len(entries) != width:
        raise InputError(_CODE, f"ahead.{name}[{k}] has {len(entries)} entries; expected {width} in each row")
    entries = [_OPEN.get(name) if entry is None else entry for entry in entries]
    for i, entry in enumerate(entries):
        if not is_number(entry) or (isinstance(entry, int) and abs(entry) > HUGE):
            raise InputError(_CODE, f"ahead.{name}[{k}][{i}] is {quoted(entry)}; expected a finite number")
    return entries
