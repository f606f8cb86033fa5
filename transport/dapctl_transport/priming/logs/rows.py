"""A file as rows of cells: its text, its separator and its quotes."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from dapctl.text import decode_text
from dapctl_transport.priming.logs.errors import LogError
from dapctl_transport.priming.logs.numbers import is_number
from dapctl_transport.priming.logs.stamps import is_stamp

BLANKS = " "
"""The separator that stands for any run of spaces and tabs."""
SAMPLE_ROWS = 1000
"""The layout is judged from this many rows at the top."""

_SEPARATORS = ("\t", ";", "|", ",", BLANKS)
_COMMENT = re.compile(r"\s*(#(?![A-Z/]+[!?0]|N/A)|%|//)+ *")  # Not a spreadsheet's #N/A or #DIV/0!.
_DECLARED = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_RULE = re.compile(r"[-=+|:_*,;\s]*|```\w*")
_QUOTED_LINES = 20
_PACKED = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
    b"MATLAB 5": "a MATLAB file",
}


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool
    """It stood behind a comment mark: it can be the header, but never data."""


def text_lines(data: bytes) -> list[str]:
    for mark, kind in _PACKED.items():
        if data.startswith(mark):
            raise LogError(f"is {kind}, not text; save the table as CSV")
    try:
        text = decode_text(data)
    except ValueError as error:
        raise LogError(str(error)) from None
    # A power cut leaves zeros at the end of a file, and joining files leaves byte-order marks inside one.
    text = text.replace("\0", "").replace("\ufeff", "")
    if not text.strip():
        raise LogError("is empty")
    return text.split("\n")


def find_separator(lines: list[str]) -> str:
    """The declared separator, or else the one that leaves the most digits in cells that are numbers or times."""
    if declared := _DECLARED.fullmatch(lines[0]):
        return declared[1]

    def merit(separator: str) -> int:
        rows = list(islice(split_rows(lines, separator), SAMPLE_ROWS))
        below_titles = [cell for row in rows[len(rows) // 2 :] if len(row.cells) > 1 for cell in row.cells]
        return sum(char.isdigit() for cell in below_titles if is_number(cell) or is_stamp(cell) for char in cell)

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    # Commas and blanks stand inside cells too, so the others win even where a text column lends those some digits.
    return next((separator for separator in "\t;|" if 2 * merits[separator] > merits[best]), best)


def split_rows(lines: list[str], separator: str, start: int = 0) -> Iterator[Row]:
    """The rows from `lines[start]` on, without blank ones and ruled lines."""
    index = start
    while index < len(lines):
        text, first = lines[index], index
        index += 1
        if _RULE.fullmatch(text):
            continue
        if comment := _COMMENT.match(text):
            text = text[comment.end() :]
        if '"' in text:
            cells, taken = _quoted([text, *lines[index : index + _QUOTED_LINES]], separator)
            index += taken - 1
        else:
            cells = text.split(None if separator == BLANKS else separator)
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield Row(first + 1, cells, comment is not None)


def _quoted(lines: list[str], separator: str) -> tuple[list[str], int]:
    """The first row and how many lines it takes. A stray quote must not swallow the rows below it."""
    if separator == BLANKS:
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return lines[0].replace('"', "").split(None if separator == BLANKS else separator), 1
