"""Signals as rows of a terminal: one to a row with its trend if there is room, and else side by side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from rich.cells import cell_len
from rich.text import Text

from dapctl_transport.watch.trends import Trace

_NAME, _SHORTEST_NAME, _LONGEST_NAME = 10, 8, 28
_VALUE, _BRIEF_VALUE, _LONGEST_UNIT = 11, 7, 8
_SHORTEST_TREND = 10
_GAP = " │ "


@dataclass(frozen=True)
class Entry:
    name: str
    values: tuple[str, str]
    """In full, and in brief."""
    unit: str
    remarks: tuple[str, str, str]
    """From the fullest to the briefest."""
    colour: str
    trace: Trace
    alarmed: bool = False


Sparkline = Callable[[Trace, int], str]


@dataclass(frozen=True)
class Layout:
    """The widths of a cell's parts, and which of an entry's remarks it shows."""

    columns: int
    name: int
    value: int
    unit: int
    remark: int
    detail: int
    trend: int

    def rows(self, entries: Sequence[Entry], sparkline: Sparkline, *, ascii_only: bool) -> list[Text]:
        """Down the first column, then the next."""
        count, gap = self.height(entries), Text(_GAP.replace("│", "|") if ascii_only else _GAP, "dim")
        rows = [Text(no_wrap=True, overflow="crop") for _ in range(count)]
        for place, entry in enumerate(entries):
            row = rows[place % count]
            if place >= count:
                row.append(gap)
            row.append(fitted(entry.name, self.name, ascii_only) + " ")
            row.append(f"{entry.values[self.value < _VALUE]:>{self.value}}", "bold red" if entry.alarmed else "bold")
            row.append(" " + fitted(entry.unit, self.unit, ascii_only) + " " * (self.unit > 0 or self.detail < 2))
            row.append(fitted(entry.remarks[self.detail], self.remark, ascii_only), "dim")
            if self.trend:
                row.append(" " + sparkline(entry.trace, self.trend), entry.colour)
        return rows

    def height(self, entries: Sequence[Entry]) -> int:
        return -(-len(entries) // self.columns)


def layouts(entries: Sequence[Entry], width: int) -> list[Layout]:
    """The best one for each number of columns that fits the width. Trends give way first, and limits last."""
    name = min(max(cell_len(entry.name) for entry in entries), _LONGEST_NAME)
    unit = min(max(cell_len(entry.unit) for entry in entries), _LONGEST_UNIT)
    remarks = [max(cell_len(entry.remarks[detail]) for entry in entries) for detail in range(3)]
    found: list[Layout] = []
    while True:
        columns = len(found) + 1
        cell = (width + len(_GAP)) // columns - len(_GAP)
        for detail, remark in enumerate(remarks):
            value, label = (_BRIEF_VALUE, name) if detail == 2 else (_VALUE, max(name, _NAME))
            spare = cell - label - value - unit - remark - 2 - (unit > 0 or detail < 2)
            if spare > _SHORTEST_TREND:
                break
        if spare < min(_SHORTEST_NAME - name, 0) and found:
            return found
        trend = spare - 1 if spare > _SHORTEST_TREND // 2 else 0
        label = max(label + min(spare, 0), min(name, _SHORTEST_NAME))
        found.append(Layout(columns, label, value, unit, remark, detail, trend))


def fitted(text: str, width: int, ascii_only: bool) -> str:
    """A long name loses its middle, as names often differ only in their last digits."""
    if cell_len(text) > width:
        head, tail = text[: max(len(text) - width // 3, 0)], "…~"[ascii_only] + text[len(text) - width // 3 :]
        while head and cell_len(head + tail) > width:
            head = head[:-1]
        text = head + tail
    return text + " " * (width - cell_len(text))
