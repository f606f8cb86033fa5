"""The table inside a log: where its header is, and which rows below it are whole."""

import re
from dataclasses import dataclass
from itertools import islice

from dapctl.errors import quoted
from dapctl_transport.priming.logs.errors import LogError, places
from dapctl_transport.priming.logs.names import key, matches, nearest, split_unit
from dapctl_transport.priming.logs.numbers import is_number
from dapctl_transport.priming.logs.rows import BLANKS, SAMPLE_ROWS, Row, find_separator, split_rows
from dapctl_transport.priming.logs.stamps import is_stamp

_SUMMARIES = {"total", "totals", "sum", "summe", "mean", "average", "avg", "min", "max", "minimum", "maximum", "count"}
_MOST_DAMAGED = 0.25
LISTED_NAMES = 40


@dataclass(frozen=True)
class Column:
    name: str
    cells: list[str]
    lines: list[int]
    """The line of each cell."""


class Table:
    """Named columns, and rows with a cell for each."""

    header_line: int | None = None
    sparse = False
    """Each signal keeps its own times, so an empty cell is no gap."""
    timing: list[int] | None = None
    """The time's columns, where the layout settles them."""
    spare_time: int | None = None
    """A column of seconds or stamps that the layout has added. It serves if the log has no time of its own."""
    spare_step: float | None = None
    """The seconds between rows, as stated above the table. It serves if there is no time column."""

    def __init__(self, names: list[str], rows: list[Row], separator: str) -> None:
        self.names, self.separator, self._rows = names, separator, rows
        self._sample = [row.cells for row in rows[:SAMPLE_ROWS]]
        self.units = [split_unit(name)[1] for name in names]

    def sample(self, index: int) -> list[str]:
        """The first cells of a column that are not empty."""
        return [cells[index] for cells in self._sample if index < len(cells) and cells[index]]

    def name(self, index: int) -> str:
        return self.names[index] or f"column {index + 1}"

    def find(self, name: str) -> int:
        """The index of the column with this name, or else at this position, counted from 1."""
        found = matches(name, self.names)
        if len(found) == 1:
            return found[0]
        if found:
            options = " or ".join(f"{i + 1} ({quoted(self.names[i])})" for i in found[:LISTED_NAMES])
            raise LogError(f"line {self.header_line}: {quoted(name)} could be column {options}; give its number")
        if re.fullmatch(r"[0-9]{1,6}", name) and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        if self.header_line is None:
            raise LogError(
                f"no header names {quoted(name)} above the data; give each column by its number, 1 to {len(self.names)}"
            )
        listing = ", ".join(f"{i + 1} {quoted(cell)}" for i, cell in enumerate(self.names[:LISTED_NAMES]) if cell)
        raise LogError(
            f"line {self.header_line}: no column is named {quoted(name)}{nearest(name, self.names)} "
            f"Give a name or a number from: {listing}{', ...' * (len(self.names) > LISTED_NAMES)}"
        )

    def always_filled(self, index: int) -> bool:
        return len(self.sample(index)) > 0.9 * len(self._sample)

    def columns(self, indices: list[int], notes: list[str], *, sparse: bool = False) -> list[Column]:
        """Whole columns. With `sparse`, a row may hold as little as one value."""
        lines = [row.line for row in self._rows]
        return [Column(self.name(i), [row.cells[i] for row in self._rows], lines) for i in indices]


class TextTable(Table):
    """The header is the last row above the data that has all the `wanted` names; a log may also have none."""

    def __init__(self, lines: list[str], wanted: list[str], separator: str | None) -> None:
        self._lines, self._wanted = lines, wanted
        self.separator = separator or find_separator(lines)
        top = list(islice(split_rows(lines, self.separator), SAMPLE_ROWS))
        # Where each row holds one signal and no time, one number has to do.
        self._least = 2 if self.separator == BLANKS or any(_is_data(row, 2) for row in top) else 1
        first = self._first_data(top)
        self._start = top[first].line - 1
        width = len(top[first].cells)
        above = [Row(row.line, self._names(row, width), row.comment) for row in top[:first]]
        header = max(reversed(above), key=lambda row: self._merit(row, width), default=None)
        if header is None or self._merit(header, width)[:2] == (0, False):
            self.header_line, self.names, self.units = None, [""] * width, [""] * width
        else:
            self.header_line, self.names = header.line, header.cells
            # A row of units, if there is one, comes next.
            below = next((row.cells for row in above if row.line > header.line and not row.comment), [])
            below += [""] * len(self.names)
            self.units = [split_unit(name)[1] or unit for name, unit in zip(self.names, below, strict=False)]
        self._sample = [self._joined(row.cells) for row in top[first:] if _is_data(row, self._least)]

    def columns(self, indices: list[int], notes: list[str], *, sparse: bool = False) -> list[Column]:
        """A row whose cells may have shifted gives empty ones, so that it counts as a gap."""
        width = len(self.names)
        # Writers drop empty cells at the end of a row, so it needs to reach only the last column that is always filled.
        filled = [i for i in range(width) if self.always_filled(i)]
        least = width if self.separator == BLANKS else 1 if sparse else max(indices + filled) + 1
        picked: list[list[str]] = []
        lines: list[int] = []
        damaged: list[Row] = []
        for row in split_rows(self._lines, self.separator, self._start):
            if row.comment:
                continue
            cells = self._joined(row.cells)
            if not cells[0][:1].isdigit() and key(cells[0]) in _SUMMARIES:
                notes.append(f"line {row.line}: left out as a summary row ({quoted(cells[0])})")
                continue
            whole = len(cells) >= least and not any(cells[width:])
            chosen = [cells[i] if whole and i < len(cells) else "" for i in indices]
            if not chosen[0][-1:].isdigit() and not _is_data(row, 1 if sparse else 2):
                self._check_same_order(row)
                chosen = [""] * len(indices)
            elif not whole:
                damaged.append(Row(row.line, cells, False))
            picked.append(chosen)
            lines.append(row.line)
        if damaged:
            self._judge(damaged, len(lines), notes)
        may_be_cut = lines and (not sparse or self._lines[-1][-1:].isdigit())
        if may_be_cut and (not damaged or damaged[-1].line != lines[-1]):
            self._drop_cut_cell(picked, lines, indices, notes)
        return [Column(self.name(i), [row[k] for row in picked], lines) for k, i in enumerate(indices)]

    def _first_data(self, rows: list[Row]) -> int:
        """Lines of export details hold numbers too, so the data start below the first row that has the names."""
        names = [name for name in self._wanted if not name.isdigit()]
        data = [i for i, row in enumerate(rows) if _is_data(row, self._least) and len(row.cells) > 1]
        if not data:
            raise LogError("holds no rows of numbers; expected a table with one row for each sample")
        for i, row in enumerate(rows[: data[-1]] if names else []):
            if all(matches(name, row.cells) for name in names):
                return next(k for k in data if k > i)
        widths = [len(rows[i].cells) for i in data]
        return data[widths.index(max(set(widths), key=widths.count))]

    def _names(self, row: Row, width: int) -> list[str]:
        """Between blanks, a name can have blanks of its own: try the splits that keep 'Heater 1 (%)' whole."""
        if row.comment and not row.cells[0] and len(row.cells) == width + 1:
            return row.cells[1:]  # The separator came after the comment mark, and no column stands under that.
        if self.separator != BLANKS or len(row.cells) <= width:
            return row.cells
        text = self._lines[row.line - 1].strip().lstrip("#%/ ")
        splits = [re.split(pattern, text) for pattern in (r"\s{2,}|\t", r"\s+(?![\s(\[])", r"\s+(?![\s(\[\d])")]
        # One name may stand over both a date and its time of day.
        return next((cells for cells in splits if len(cells) in (width, width - 1)), row.cells)

    def _merit(self, row: Row, width: int) -> tuple[int, bool, int]:
        found = sum(bool(matches(name, row.cells)) for name in self._wanted if not name.isdigit())
        return found, len(row.cells) >= max(2, width - 1), len({split_unit(cell)[0] for cell in row.cells if cell[2:]})

    def _joined(self, cells: list[str]) -> list[str]:
        """Between blanks, a date and its time of day come apart."""
        if self.separator == BLANKS and len(cells) > len(self.names):
            for i in range(len(self.names)):
                end = i + 1 + len(cells) - len(self.names)
                if is_stamp(stamp := " ".join(cells[i:end])):
                    return [*cells[:i], stamp, *cells[end:]]
        return cells

    def _check_same_order(self, row: Row) -> None:
        """A logger that starts again writes its header again."""
        if all(matches(name, row.cells) for name in self._wanted):
            for name in self._wanted:
                if matches(name, row.cells) != matches(name, self.names):
                    raise LogError(f"line {row.line}: a second header moves {quoted(name)}; split the file there")

    def _judge(self, damaged: list[Row], rows: int, notes: list[str]) -> None:
        count, width = len(damaged[0].cells), len(self.names)
        fault = f"{places([row.line for row in damaged])}: {count} cells where the table has {width} columns"
        if len(damaged) <= max(1, _MOST_DAMAGED * rows):
            notes.append(f"{fault}; taken as a gap")
        elif self.separator == "," and count > width:
            raise LogError(f"{fault}; if the numbers have decimal commas, save the log with semicolons between cells")
        else:
            raise LogError(f"{fault}; if {self.separator!r} is not the separator, give --separator")

    def _drop_cut_cell(self, picked: list[list[str]], lines: list[int], indices: list[int], notes: list[str]) -> None:
        """A file without a last line end may stop inside a number: then that is shorter than any above it."""
        last = len(self.names) - 1
        if lines[-1] == len(self._lines) and last in indices:
            *others, final = (row[indices.index(last)] for row in picked)
            for size in len, _decimals:
                if size(final) < min((size(cell) for cell in others if cell[-1:].isdigit()), default=0):
                    notes.append(f"line {lines[-1]}: left out, as the file seems to end inside {quoted(final)}")
                    picked[-1] = [""] * len(indices)
                    return


def _is_data(row: Row, least: int) -> bool:
    return not row.comment and sum(is_number(cell) or is_stamp(cell) for cell in row.cells) >= least


def _decimals(cell: str) -> int:
    return len(cell.replace(",", ".").partition(".")[2])
