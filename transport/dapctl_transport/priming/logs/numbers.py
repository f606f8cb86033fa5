"""Cells as numbers: decimal points and commas, grouped thousands, other signs, and units typed beside them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

import numpy as np

from dapctl.arrays import Array
from dapctl.errors import quoted
from dapctl.vectors import HUGE
from dapctl_transport.priming.logs.errors import LogError

_NUMBER = re.compile(
    r"""(?P<sign>[-+]?)
    (?: (?P<either>[1-9]\d{0,2}[.,]\d{3})
      | (?P<point>([1-9]\d{0,2}((,\d{3})+|([ ']\d{3})+)|\d+)(\.\d*)?|\.\d+)
      | (?P<comma>([1-9]\d{0,2}((\.\d{3})+|([ ']\d{3})+)|\d*)(,\d+)?)(?<=\d) )
    (?P<exponent>[eE][-+]?\d+)? (?P<minus>-)?
    (\ ?(?P<unit>([^\W\d]|[%°])[^\s,;|]{0,7}))?""",
    re.VERBOSE,
)
_SPELLINGS = str.maketrans("−–’", "--'")
_SWITCH = {"true": "1", "on": "1", "false": "0", "off": "0"}
_SENTINELS = (-999.0, -999.25, -9999.0, 9999.0, -99999.0, 99999.0, -32768.0, 32767.0, 65535.0, 9.9e37, -9.9e37)
"""What instruments write in place of a reading."""


def is_number(cell: str) -> bool:
    return _parse(cell) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    for number in filter(None, map(_parse, cells)):
        if "." in (number["point"] or "") or (number["either"] and number["exponent"] and "." in number[0]):
            return "."
        if number["comma"] or (number["either"] and number["exponent"]):
            return ","
    return None


def read_numbers(cells: list[str], lines: list[int], mark: str | None, separator: str) -> Array:
    """A column's values, with NaN where there is none. `mark` is the decimal mark, if it is known."""
    mark = mark or decimal_mark(cells) or _likely_mark(cells, lines, separator)
    try:
        values = np.array(cells, dtype=float) if mark == "." else _read_slowly(cells, mark)
    except ValueError:
        values = _read_slowly(cells, mark)
    values[~(np.abs(values) <= HUGE)] = np.nan
    return values


def without_sentinels(values: Array) -> Array:
    """NaN in place of codes such as -9999, where they lie far from all the readings."""
    coded = np.isin(values, _SENTINELS)
    others = values[~coded & np.isfinite(values)]
    if not len(others):
        return values
    reach = 3 * np.ptp(others) + 0.1 * np.abs(others).max()
    return np.where(coded & ((values < others.min() - reach) | (values > others.max() + reach)), np.nan, values)


def _parse(cell: str) -> re.Match[str] | None:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_SPELLINGS)
    if cell[:1] == "(" and cell[-1:] == ")":
        cell = "-" + cell[1:-1]
    return _NUMBER.fullmatch(_SWITCH.get(cell.lower(), cell))


def _likely_mark(cells: list[str], lines: list[int], separator: str) -> str:
    """For a column whose marks all stand as in 1,234 or 1.234. Refuses where both readings are usual."""
    marked = [i for i, cell in enumerate(cells) if ("." in cell or "," in cell) and is_number(cell)]
    if not marked:
        return "."
    cell = cells[marked[0]]
    mark = "." if "." in cell else ","
    hundreds = any(len(other.lstrip("-")) == 3 and other[-3:].isdigit() for other in cells)
    if (mark, separator) == (".", ",") or (not hundreds and (mark == "." or separator == ";")):
        return mark
    raise LogError(
        f"line {lines[marked[0]]}: {quoted(cell)} could have a decimal mark or a mark between thousands; "
        "give --decimal point or --decimal comma"
    )


def _read_slowly(cells: list[str], mark: str) -> Array:
    read = {cell: _value(number, mark) for cell in dict.fromkeys(cells) if (number := _parse(cell))}
    # A cell in another unit than the rest of its column, or with a stray word, is not to be trusted.
    units = Counter(read[cell][1] for cell in cells if cell in read)
    usual = max(units, key=units.__getitem__, default=None)
    values = {cell: value for cell, (value, unit) in read.items() if unit == usual}
    return np.array([values.get(cell, np.nan) for cell in cells])


def _value(number: re.Match[str], mark: str) -> tuple[float, str | None]:
    mark = "." if number["point"] else "," if number["comma"] else mark
    digits = re.sub(rf"[^\d{mark}]", "", number["either"] or number["point"] or number["comma"]).replace(",", ".")
    value = float(number["sign"] + digits + (number["exponent"] or ""))
    return -value if number["minus"] else value, number["unit"]
