"""Checks a cost once, however often it is sent."""

from typing import Any

import msgpack

from dapctl.costs.parse import checked_cost
from dapctl.costs.python import PythonCost
from dapctl.costs.terms import Cost


class CostReader:
    """Knows a repeat by its packed bytes, not by identity or equality: callers change lists in place, and 1 == True."""

    def __init__(self, states: int, inputs: int) -> None:
        self._sizes = states, inputs
        self._pack = msgpack.Packer(default=_plain).pack
        self._seen: bytes | None = None
        self._cost: Cost = ()

    def read(self, cost: Any) -> Cost:
        try:
            seen = self._pack(cost)
        except (TypeError, ValueError, OverflowError):
            seen = None
        if seen is None or seen != self._seen:
            self._cost, self._seen = checked_cost(cost, *self._sizes), seen
        return self._cost


def _plain(value: Any) -> Any:
    if isinstance(value, PythonCost):
        # The cached cost keeps the function alive, so no other can have its id.
        return msgpack.ExtType(0, f"{type(value).__name__} {id(value.f)}".encode())
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(type(value).__name__)
