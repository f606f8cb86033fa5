"""The connections that the loops of one bridge have in common."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from weakref import WeakValueDictionary

T = TypeVar("T")


class Shared:
    """Each lasts while an adapter holds it. Adapters are built by one thread, so there is no lock."""

    def __init__(self) -> None:
        self._made: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """`key` holds all the settings that `make` depends on. It must touch no device."""
        found: T | None = self._made.get(key)
        if found is None:
            found = self._made[key] = make()
        return found
