"""A checked cost."""

from typing import Any, NamedTuple

from dapctl.arrays import Vector
from dapctl.costs.python import PythonCost


class Term(NamedTuple):
    """kind(matrix @ v − target), weighted, where `on` names v."""

    kind: str
    on: str
    weight: Any
    """An entry for each row; one entry for `l2` and `max`; or, for `quadratic`, a list of rows."""
    target: Vector
    matrix: list[Vector] | None
    delta: float


Cost = tuple[Term | PythonCost, ...]
"""The sum of its parts. Equal costs compare equal."""


def stored(cost: Cost | None) -> list[Any] | None:
    """A cost as plain data. Code is never stored, so a cost with a Python part gives None."""
    return list(cost) if cost is not None and all(isinstance(part, Term) for part in cost) else None


def restored(data: list[Any] | None) -> Cost | None:
    return None if data is None else tuple(Term(*term) for term in data)
