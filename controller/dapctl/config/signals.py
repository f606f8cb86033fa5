"""The names and units of a plant's signals."""

import re
import unicodedata
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from dapctl.errors import quoted
from dapctl.text import is_garbled

if TYPE_CHECKING:
    from dapctl.config.plant import PlantConfig

MAX_LABEL = 120

_WITH_UNIT = re.compile(r"(.*\S)\s*(?:\((.+)\)|\[(\D.*)\])", re.DOTALL)
_DEGREES = re.compile(r"^(?:°|o|deg(?:rees?)?\.?)(?=[cfk]$|celsius|fahrenheit)", re.IGNORECASE)
_SPELLINGS = {"celsius": "C", "fahrenheit": "F", "kelvin": "K", "percent": "%", "pct": "%", "deg": "°", "degrees": "°"}
_SPELLINGS |= {"unit": ""}  # What `dapctl init` writes in the place of one.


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


def same_unit(one: str, other: str) -> bool:
    """Whether these are two spellings of one unit. Case counts only in mW against MW and the like."""
    one, other = _plain_unit(one), _plain_unit(other)
    milli_and_mega = {one[:1], other[:1]} == {"m", "M"} and one[1:2].isupper() and other[1:2].isupper()
    return bool(one) and one.casefold() == other.casefold() and not milli_and_mega


def units_differ(one: str, other: str) -> bool:
    """Whether both are given, and are not the same."""
    return bool(_plain_unit(one) and _plain_unit(other)) and not same_unit(one, other)


def renamed(old: tuple[Signal, ...], new: tuple[Signal, ...]) -> list[tuple[Signal, Signal]]:
    """The signals that have a name on both sides, and not the same one."""
    pairs = zip(old, new, strict=True)
    return [(was, now) for was, now in pairs if _key(was) and _key(now) and _key(was) != _key(now)]


def contradiction(old: "PlantConfig", new: "PlantConfig") -> str | None:
    """Of two plants of one size: a signal that `new` has in another place or unit. It ends "… with"."""
    before, after = (plant.x_signals + plant.u_signals + plant.d_signals for plant in (old, new))
    for was, now in zip(before, after, strict=True):
        if _key(now) and _key(now) != _key(was):
            for source, successor in zip(before, after, strict=True):
                if _key(source) == _key(now) != _key(successor):
                    return f"{quoted(now.name)} as {source.symbol}, not as {now.symbol}"
    for was, now in zip(before, after, strict=True):
        if units_differ(was.unit, now.unit) and not is_garbled(was.unit, now.unit):
            return f"{was.name} in {was.unit}, not in {now.unit}"
    return None


def _key(signal: Signal) -> str:
    return "" if signal.label == signal.symbol else " ".join(signal.name.replace("_", " ").casefold().split())


def _plain_unit(unit: str) -> str:
    plain = _DEGREES.sub("", "".join(unicodedata.normalize("NFKC", unit.replace("˚", "°").replace("^", "")).split()))
    return _SPELLINGS.get(plain.casefold(), plain)
