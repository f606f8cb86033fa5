"""From what a caller wrote to a checked cost. This runs before the reply, so it keeps to plain lists."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dapctl.arrays import Vector
from dapctl.costs.kinds import KINDS
from dapctl.costs.python import PythonCost
from dapctl.costs.terms import Cost, Term
from dapctl.errors import InputError, quoted, suggestion
from dapctl.vectors import checked_vector, is_number

MAX_TERMS = 64
MAX_ROWS = 512

_CODE = "bad_cost"
_LIST = 10
_KEYS = frozenset(Term._fields)


def checked_cost(cost: Any, states: int, inputs: int) -> Cost:
    """Raises InputError, naming the term and the field, unless the cost is convex, finite and fits the plant."""
    parts = cost if isinstance(cost, list | tuple) else [cost]
    if not 0 < len(parts) <= MAX_TERMS:
        raise InputError(_CODE, f"cost has {len(parts)} terms; expected 1 to {MAX_TERMS}")
    sizes = {"x": states, "u": inputs, "xu": states + inputs, "du": inputs}
    checked: list[Term | PythonCost] = []
    for index, part in enumerate(parts):
        try:
            if isinstance(part, dict | Mapping):
                checked.append(_term(part, sizes))
            elif isinstance(part, PythonCost):
                part.check(states, inputs)
                checked.append(part)
            else:
                raise InputError(_CODE, f"is {quoted(part)}; expected a table with 'kind' and 'on'")
        except InputError as error:
            raise InputError(_CODE, f"cost[{index}]: {error}") from None
    return tuple(checked)


def bulk(cost: Any) -> int:
    """About how many numbers a cost holds, checked or not. A list counts as several, as it takes as long to handle."""
    total = 0
    for part in cost if isinstance(cost, list | tuple) else [cost]:
        for value in part.values() if type(part) is dict else part if type(part) is Term else ():
            if type(value) is list and value:
                total += _LIST + len(value) * (_LIST + len(value[0]) if type(value[0]) is list else 1)
    return total


def _term(table: Mapping[Any, Any], sizes: dict[str, int]) -> Term:
    if not _KEYS.issuperset(table):
        key = next(key for key in table if key not in _KEYS)
        raise InputError(_CODE, f"unknown key {quoted(key)}; {suggestion(key, Term._fields)}")
    kind, on = _choice(table, "kind", KINDS), _choice(table, "on", sizes)
    matrix, target = table.get("matrix"), table.get("target")
    if matrix is not None:
        matrix = _matrix(matrix, sizes[on], "matrix")
    rows = sizes[on] if matrix is None else len(matrix)
    target = [0.0] * rows if target is None else _entries(target, rows, "target")
    return Term(kind, on, _weight(table.get("weight"), kind, rows), target, matrix, _delta(table.get("delta"), kind))


def _choice(table: Mapping[Any, Any], key: str, known: Mapping[str, object]) -> str:
    value = table.get(key)
    if not isinstance(value, str) or value not in known:
        raise InputError(_CODE, f"{key} is {'missing' if value is None else quoted(value)}; {suggestion(value, known)}")
    return value


def _weight(weight: Any, kind: str, rows: int) -> Any:
    size = rows if KINDS[kind].separable else 1
    if weight is None:
        return [1.0] * size
    if kind == "quadratic" and _is_nested(weight):
        return _semidefinite(_matrix(weight, rows, "weight"), rows)
    entries = _entries(weight, size, "weight")
    if kind != "linear" and min(entries) < 0:
        raise InputError(_CODE, f"weight holds {min(entries):g}; a negative weight is not convex, expected 0 or more")
    return entries


def _semidefinite(weight: list[Vector], rows: int) -> list[Vector]:
    if len(weight) != rows:
        raise InputError(_CODE, f"weight has {len(weight)} rows; expected {rows}")
    W = np.array(weight)
    W = (W + W.T) / 2
    scale = np.sqrt(np.abs(np.diag(W)))
    scale[scale == 0] = 1.0
    # On a unit diagonal the tolerance, which admits float32 rounding, is the same in any units.
    unit = np.clip(W / scale[:, None] / scale, -2, 2)
    try:
        np.linalg.cholesky(unit + 1e-6 * rows * np.eye(rows))
    except np.linalg.LinAlgError:
        raise InputError(_CODE, "weight is not positive semidefinite, so the cost is not convex") from None
    symmetric: list[Vector] = W.tolist()
    return symmetric


def _delta(delta: Any, kind: str) -> float:
    if delta is None:
        return 1.0
    if kind != "huber":
        raise InputError(_CODE, f"delta belongs to kind 'huber', not {kind!r}")
    (width,) = _entries(delta, 1, "delta")
    if width <= 0:
        raise InputError(_CODE, f"delta is {width:g}; expected a number above 0")
    return width


def _is_nested(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 1
    return isinstance(value, list | tuple) and len(value) > 0 and isinstance(value[0], list | tuple | np.ndarray)


def _matrix(value: Any, columns: int, name: str) -> list[Vector]:
    if not _is_nested(value):
        raise InputError(_CODE, f"{name} is not a list of rows; expected rows of {columns} numbers")
    if not 0 < len(value) <= MAX_ROWS:
        raise InputError(_CODE, f"{name} has {len(value)} rows; expected 1 to {MAX_ROWS}")
    return [_row(row, columns, f"{name}[{index}]") for index, row in enumerate(value)]


def _entries(value: Any, size: int, name: str) -> Vector:
    if type(value) is not list and (is_number(value) or getattr(value, "ndim", 1) == 0):
        return checked_vector(value, 1, name, _CODE) * size
    return _row(value, size, name)


def _row(value: Any, size: int, name: str) -> Vector:
    if (isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0) and len(value) != size:
        raise InputError(_CODE, f"{name} has {len(value)} entries; expected {size}")
    return checked_vector(value, size, name, _CODE)
