"""A file as pages of text. A spreadsheet has one for each sheet, and a row of it becomes a line of CSV."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import NamedTuple

from dapctl.errors import quoted
from dapctl_transport.priming.logs.errors import LogError
from dapctl_transport.priming.logs.names import matches
from dapctl_transport.priming.logs.rows import SAMPLE_ROWS, text_lines

_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_PARQUET = b"PAR1"


class Page(NamedTuple):
    lines: list[str]
    separator: str | None
    sheet: str | None = None


def pages(data: bytes, separator: str | None, sheet: str | None) -> list[Page]:
    if data.startswith(_WORKBOOKS):
        with _reading("a spreadsheet", "python-calamine"):
            return _sheets(data, sheet)
    if sheet is not None:
        raise LogError("is not a spreadsheet, so it has no use for --sheet")
    if data.startswith(_PARQUET):
        with _reading("a Parquet file", "pyarrow"):
            return [Page(_parquet(data), ",")]
    return [Page(text_lines(data), separator)]


@contextmanager
def _reading(kind: str, library: str) -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise LogError(
            f"is {kind}, which needs the extra dapctl[tables]; run `pip install {library}`, or save the table as CSV"
        ) from None
    except LogError:
        raise
    except Exception as error:  # Each library has many errors of its own for a damaged file.
        raise LogError(f"starts like {kind}, but cannot be read as one ({error}); save the table as CSV") from None


def _sheets(data: bytes, chosen: str | None) -> list[Page]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if chosen is None:
        names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    elif found := matches(chosen, names):
        names = [names[i] for i in found]
    else:
        raise LogError(f"has no sheet named {quoted(chosen)}; its sheets are {', '.join(map(quoted, names))}")
    grids = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    if not any(grids.values()):
        raise LogError("is empty")
    return [Page(_csv(rows), ",", name) for name, rows in grids.items() if rows]


def _csv(rows: Sequence[Sequence[object]]) -> list[str]:
    """Titles are not padded to the table's width, which would make them look like rows of it."""
    filled = [sum(cell != "" for cell in row) for row in rows[:SAMPLE_ROWS]]
    header, lines = filled.index(max(filled)), [",".join(map(_cell, row)) for row in rows]
    return [*(line.rstrip(",") for line in lines[:header]), *lines[header:], ""]


def _cell(value: object) -> str:
    if isinstance(value, str):
        return '"' + re.sub(r"[\r\n]+", " ", value).replace('"', '""') + '"' if value else ""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, float):
        # A fourth decimal tells 1.125 from a thousand and more.
        return re.sub(r"\.\d{3}$", r"\g<0>0", str(value).removesuffix(".0"))
    return str(value)


def _parquet(data: bytes) -> list[str]:
    import pyarrow as pa
    from pyarrow import compute, csv, parquet

    table = parquet.ParquetFile(pa.BufferReader(data)).read()
    columns = []
    for column in table.columns:
        kind = column.type
        if pa.types.is_timestamp(kind):
            column = column.cast(pa.timestamp(kind.unit))  # As UTC, which has no summer time.
        elif pa.types.is_duration(kind):
            column = compute.binary_join_element_wise(column.cast(pa.int64()).cast(pa.string()), kind.unit, " ")
        try:
            columns.append(column.cast(pa.large_string()) if not pa.types.is_primitive(kind) else column)
        except pa.ArrowException:  # Lists, records and raw bytes hold no signal.
            columns.append(pa.nulls(len(column), pa.string()))
    text = io.BytesIO()
    csv.write_csv(pa.table(columns, names=table.column_names), text)
    return text.getvalue().decode().split("\n")
