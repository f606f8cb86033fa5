"""A table gathered from a log that names each signal beside its value."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection

from dapctl.errors import quoted
from dapctl_transport.priming.logs.errors import LogError
from dapctl_transport.priming.logs.names import matches, nearest
from dapctl_transport.priming.logs.rows import SAMPLE_ROWS, Row
from dapctl_transport.priming.logs.table import LISTED_NAMES, Table

_RARE = 0.02
"""Beside a tag that fits a name, one that is this much rarer is chance: a setting, or a garbled line."""


class Pivot(Table):
    """The first columns are the `wanted` signals, in their order. The others may hold the time."""

    def __init__(self, wanted: list[str], names: list[str], rows: list[Row], separator: str) -> None:
        super().__init__(names, rows, separator)
        self._wanted = wanted
        self._sample = [row.cells for row in rows if row.cells[0]][:SAMPLE_ROWS]
        self.sparse = not all(all(row.cells[: len(wanted)]) for row in rows)

    def find(self, name: str) -> int:
        if name in self._wanted:
            return self.names.index(self.names[self._wanted.index(name)])
        return super().find(name)


def fitting_tags(name: str, counts: Counter[str]) -> list[str]:
    """The tags that `name` may mean: as a whole, or else as their last parts, as 'room' means 'sensor.room'."""
    tags = list(counts)
    whole = [tags[i] for i in matches(name, tags)]
    tails = [(tag, tag[mark.end() :]) for tag in tags for mark in re.finditer(r"[ ./\\:=]+", tag)]
    partly = list(dict.fromkeys(tails[i][0] for i in matches(name, [tail for _, tail in tails])))
    least = _RARE * max((counts[tag] for tag in whole + partly), default=0)
    return [tag for tag in whole if counts[tag] > least] or [tag for tag in partly if counts[tag] > least]


def respellings(tags: Collection[str], counts: Counter[str]) -> dict[str, str]:
    """The tag for each spelling of one: its own, and those that a hand has typed now and then in another case."""
    folded = {_folded(tag): tag for tag in tags if len(tag) > 1}
    meant = {other: folded[_folded(other)] for other in counts if _folded(other) in folded}
    return {other: tag for other, tag in meant.items() if 4 * counts[other] < counts[tag]} | {tag: tag for tag in tags}


def _folded(tag: str) -> str:
    return unicodedata.normalize("NFKC", tag).casefold().rstrip(".")


def find_tag(name: str, counts: Counter[str], kind: str) -> str:
    found = fitting_tags(name, counts)
    if len(found) == 1:
        return found[0]
    if found:
        raise LogError(f"{quoted(name)} could be {' or '.join(map(quoted, found[:LISTED_NAMES]))}; give one of these")
    listing = ", ".join(quoted(tag) for tag, _ in counts.most_common(LISTED_NAMES))
    raise LogError(
        f"no {kind} is named {quoted(name)}{nearest(name, list(counts))} "
        f"Give one of: {listing}{', ...' * (len(counts) > LISTED_NAMES)}"
    )
