"""Which column a name means, whatever its case, spacing and unit."""

import re
import unicodedata
from difflib import get_close_matches

from dapctl.errors import quoted

_UNIT = re.compile(r"\s*[(\[{]([^()\[\]{}]*)[)\]}]\s*$")


def split_unit(name: str) -> tuple[str, str]:
    """'Heater 1 (%)' as ('Heater 1', '%'). What is in brackets may also be an index, as in 'x[0]'."""
    name = unicodedata.normalize("NFKC", name)
    unit = _UNIT.search(name)
    return (name[: unit.start()], unit[1].strip()) if unit and not unit[1].isdigit() else (name, "")


def key(name: str) -> str:
    """Only the letters and digits of a name, in lower case."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def matches(name: str, header: list[str]) -> list[int]:
    """The columns that `name` may mean, by the strictest reading that finds any."""
    if name in header and name:
        return [i for i, cell in enumerate(header) if cell == name]
    bare, unit = split_unit(name)
    parts = [split_unit(cell) for cell in header]
    readings = (
        (_spaceless(name), [_spaceless(cell) for cell in header]),
        (key(name), [key(cell) for cell in header]),
        # A unit may be left out on either side. Where both give one, only its ASCII part has to agree,
        # as a guess at the code page can garble the rest.
        (key(bare), [key(b) if not unit or not u or _ascii(u) == _ascii(unit) else "" for b, u in parts]),
    )
    for wanted, keys in readings:
        if wanted and wanted in keys:
            return [i for i, found in enumerate(keys) if found == wanted]
    return []


def nearest(name: str, known: list[str]) -> str:
    """The end of a sentence about a name that was not found."""
    by_key = {key(split_unit(cell)[0]): cell for cell in known}
    close = get_close_matches(key(split_unit(name)[0]), by_key, n=1)
    return f"; did you mean {quoted(by_key[close[0]])}?" if close else "."


def _spaceless(name: str) -> str:
    return "".join(name.casefold().split())


def _ascii(unit: str) -> bytes:
    return key(unit).encode("ascii", "ignore")
