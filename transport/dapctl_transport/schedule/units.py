"""The units of a schedule's columns: in their titles, in a row below those, or beside the numbers."""

import re
import unicodedata
from dataclasses import replace

from dapctl.config.signals import Signal, same_unit, units_differ
from dapctl.errors import quoted
from dapctl_transport.priming.logs.errors import LogError
from dapctl_transport.priming.logs.names import split_unit
from dapctl_transport.priming.logs.table import Column

_AMOUNT = re.compile(
    r"""(?P<sign>[-−+(]?)\s*(?P<before>[^\d\s.,+−(-]{0,3})\s*
    (?P<number>[-−+(]?[.,]?\d(?:[\d.,'’\s]*\d)?\.?(?:[eE][-+]?\d+)?)\s*
    (?P<after>[^\d\s.,)-][^\s()]{0,11})?(?P<end>[)-]?)""",
    re.VERBOSE,
)
_CURRENCIES = re.compile(r"[A-Z]{3}|kr|zł|Kč|Ft|Fr|Rs|R")
_WORDS = frozenset({"none", "inf", "-inf", "on", "off", "true", "false"})
"""Values that have no digit."""


def are_units(when: list[str], values: list[str]) -> bool:
    """Whether these cells of the first row give units, and not a time and values."""
    timed = any(char.isdigit() for cell in when for char in cell)
    return not timed and not any(cell.lower() in _WORDS or (_amount(cell) and "/" not in cell[:2]) for cell in values)


def with_unit_row(column: Column) -> Column:
    """Its first cell is moved into its title, unless that has a unit."""
    unit = column.cells[0].strip("()[]{} -–")
    name = f"{column.name} ({unit})" if unit else column.name
    if (own := split_unit(column.name)[1]) and unit:
        if units_differ(own, unit):
            raise LogError(f"line {column.lines[0]}: {quoted(column.name)} is given a second unit, {quoted(unit)}")
        name = column.name
    return replace(column, name=name, cells=column.cells[1:], lines=column.lines[1:])


def in_unit(column: Column, signal: Signal | None, line: int) -> Column:
    """Without the units beside its numbers. Nothing is converted, so one that is not the signal's raises LogError.

    With no signal it holds prices, which may be in any one currency.
    """
    _require(signal, split_unit(column.name)[1], f"line {line}: {quoted(column.name)}")
    cells, first = column.cells[:], None
    for k, amount in enumerate(map(_amount, column.cells)):
        if not amount or not (unit := amount["before"] + (amount["after"] or "")):
            continue
        shown = f"line {column.lines[k]}: {quoted(cells[k])}"
        if not (signal and same_unit(signal.unit, unit)):
            _require(signal, unit, shown)
            if not _is_money(amount["before"] or unit.partition("/")[0]):
                continue  # It may be a factor, as in 1.5k, so it is read only if the whole column has it.
            if units_differ(first := first or unit, unit):
                raise LogError(f"{shown} is in {unit}, but a row above it is in {first}; use one currency")
        cells[k] = amount["sign"] + amount["number"] + amount["end"]
    return replace(column, cells=cells)


def _amount(cell: str) -> re.Match[str] | None:
    amount = _AMOUNT.fullmatch(unicodedata.normalize("NFKC", cell))
    return amount if amount and (not amount["before"] or _is_money(amount["before"])) else None


def _is_money(unit: str) -> bool:
    """Cents are left out: beside bare numbers, they would be taken for whole units."""
    signs = any(unicodedata.category(char) == "Sc" and char != "¢" for char in unit)
    return signs or bool(_CURRENCIES.fullmatch(unit))


def _require(signal: Signal | None, unit: str, shown: str) -> None:
    if signal and units_differ(signal.unit, unit) and not (unit == "°" and signal.unit.startswith("°")):
        raise LogError(f"{shown} is in {unit}, but {signal.name} is in {signal.unit}; convert it, as dapctl does not")
