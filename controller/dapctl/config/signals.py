"""The names and units of a plant's signals."""

import re
from dataclasses import dataclass
from typing import Self

MAX_LABEL = 120

_WITH_UNIT = re.compile(r"(.*\S)\s*(?:\((.+)\)|\[(\D.*)\])", re.DOTALL)


def printable(text: str) -> str:
    """Users' text with every control character written as its escape, so that it stays on its line."""
    return "".join(c if c.isprintable() else " " if c in "\u00a0\u202f" else ascii(c)[1:-1] for c in text)


@dataclass(frozen=True)
class Signal:
    """A state, an input or a measured disturbance. Its text is printable, but not escaped for any markup."""

    symbol: str
    """Such as x[0]."""
    label: str
    """Name and unit as the user wrote them, such as "Room (°C)"; or else the symbol."""
    name: str
    unit: str

    @classmethod
    def of(cls, symbol: str, text: str) -> Self:
        label = printable(text.strip()) or symbol
        parts = _WITH_UNIT.fullmatch(label)
        return cls(symbol, label, parts[1], parts[2] or parts[3]) if parts else cls(symbol, label, label, "")

    def amount(self, value: float) -> str:
        """A value with its unit."""
        return f"{value:g} {self.unit}".rstrip()


def signals(kind: str, labels: list[str]) -> tuple[Signal, ...]:
    return tuple(Signal.of(f"{kind}[{i}]", label) for i, label in enumerate(labels))
