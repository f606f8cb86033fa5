"""A historian's quality column: words, or one of several schemes of codes."""

import re
from collections import Counter

from dapctl_transport.priming.logs.names import key

_NAME = re.compile(r".*(quality|qualität|questionable|validity)(code|flag)?|status(code)?|qual|valid|isgood")
_GOOD = re.compile(r"ok|gut|valid|(19[2-9]|2[01]\d)(\.0)?|0xc0")  # In OPC DA, codes from 192 on are good.
_BAD = re.compile(r".*(bad|uncertain|questionable|doubt|invalid|fail|error|fault|stale|timeout|schlecht).*")
_CODE = re.compile(r"-?[\d.]+|0x[\da-f]+|true|false")


def names_quality(name: str) -> bool:
    return bool(_NAME.fullmatch(key(name)))


def bad_marks(cells: list[str]) -> set[str]:
    """Those that mark a value as not to be trusted.

    0 is bad in OPC DA and good in OPC UA. So where no cell is plainly good, the commonest code is taken to be.
    """
    counts = Counter(filter(None, cells))
    good = {cell for cell in counts if key(cell).startswith("good") or _GOOD.fullmatch(cell.lower())}
    if good:
        return set(counts) - good
    codes = [cell for cell, _ in counts.most_common() if _CODE.fullmatch(cell.lower())]
    return {*codes[1:], *(cell for cell in counts if _BAD.fullmatch(cell.lower()))}
