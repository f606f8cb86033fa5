"""The long form, as historians and Home Assistant export it: each row has a tag, a time and one value."""

from collections import Counter
from itertools import groupby, pairwise

from dapctl.errors import quoted
from dapctl_transport.priming.logs.clock import find_time, runs
from dapctl_transport.priming.logs.errors import LogError, places
from dapctl_transport.priming.logs.form import LogFormat
from dapctl_transport.priming.logs.names import key, matches, split_unit
from dapctl_transport.priming.logs.numbers import is_number
from dapctl_transport.priming.logs.pivot import Pivot, find_tag, fitting_tags, respellings
from dapctl_transport.priming.logs.quality import bad_marks, names_quality
from dapctl_transport.priming.logs.rows import BLANKS, SAMPLE_ROWS, Row, find_separator, split_rows
from dapctl_transport.priming.logs.stamps import is_stamp
from dapctl_transport.priming.logs.table import Table

_TAG_NAMES = {"entityid", "entity", "tag", "tagname", "tagid", "tagpath", "name", "varname", "variable", "signal"}
_TAG_NAMES |= {"sensor", "sensorid", "channel", "topic", "point", "item", "nodeid", "field", "metric", "parameter"}
_VALUE_NAMES = ("value", "varvalue", "val", "wert", "valeur", "valor", "reading", "state")
_STATES = dict.fromkeys(("open", "heating", "running", "active", "yes"), "1")
_STATES |= dict.fromkeys(("closed", "idle", "stopped", "inactive", "no"), "0")
_MOST_TAGS = 20_000


def tagged_table(lines: list[str], separator: str | None, wanted: list[str], form: LogFormat) -> Table | None:
    """None if no column holds tags."""
    separator = separator or find_separator(lines)
    rows = [row for row in split_rows(lines, separator) if not row.comment and len(row.cells) > 1]
    if separator == BLANKS:
        rows = [row._replace(cells=_stamps_joined(row.cells)) for row in rows]
    start = next((i for i, row in enumerate(rows) if _has_value(row)), None)
    if start is None:
        return None
    names, body = _header(rows, start)
    counts = [Counter(row.cells[i] for row in body if i < len(row.cells) and row.cells[i]) for i in range(len(names))]
    if (tag := _tag_column(names, counts, wanted, separator)) is None:
        return None

    # Home Assistant gives a thermostat's attributes columns of their own.
    own = {name: found[0] for name in wanted if len(found := matches(name, names)) == 1}
    own = {name: i for name, i in own.items() if not fitting_tags(name, counts[tag])}
    tags = {name: find_tag(name, counts[tag], "tag") for name in wanted if name not in own}
    body = [Row(row.line, row.cells + [""] * (len(names) - len(row.cells)), False) for row in body]
    meant = respellings(tags.values(), counts[tag])
    for row in body:
        row.cells[tag] = meant.get(row.cells[tag], "")
    body = [row for row in body if row.cells[tag] or any(row.cells[i] for i in own.values())]
    first = [row for row in body if wanted[0] in own or row.cells[tag] == tags[wanted[0]]]
    table = Table(names, first, separator)
    quality = [table.find(name) for name in form.quality] or [
        i for i, name in enumerate(names) if i != tag and (names_quality(name) or _holds_quality(name, counts[i]))
    ]
    timing = _time_columns(table, [tag, *quality, *own.values()], form.time)
    if not timing and len(list(groupby(row.cells[tag] for row in body))) <= len(tags):
        raise LogError("lists one tag after another, but no time column was found; name it with --time")
    value = table.find(form.value) if form.value else _value_column(table, [tag, *quality, *timing, *own.values()])

    bad = {i: bad_marks([row.cells[i] for row in body]) for i in quality}
    pivoted, damaged = [], []
    for line, cells, _ in body:
        fault = next((f"quality {cells[i]}" for i in quality if cells[i] in bad[i]), None)
        if any(cells[len(names) :]):
            damaged.append(line)
            fault = "too many cells"
        signals = [
            cells[own[name]] if name in own else cells[value] or "no value" if cells[tag] == tags[name] else ""
            for name in wanted
        ]
        signals = [cell and (fault or _STATES.get(cell.lower(), cell)) for cell in signals]
        pivoted.append(Row(line, signals + [cells[i] for i in timing], False))
    if 4 * len(damaged) > len(body):
        raise LogError(
            f"{places(damaged)}: more cells than the table's {len(names)} columns; "
            "if the numbers have decimal commas, save the log with semicolons between cells"
        )
    titles = [names[own[name]] if name in own else tags[name] for name in wanted]
    pivot = Pivot(wanted, titles + [table.name(i) for i in timing], pivoted, separator)
    pivot.timing = list(range(len(wanted), len(pivot.names)))
    return pivot


def _stamps_joined(cells: list[str]) -> list[str]:
    """Between blanks, a date and its time of day come apart."""
    for i, pair in enumerate(pairwise(cells)):
        if ":" in pair[1] and is_stamp(stamp := " ".join(pair)):
            return [*cells[:i], stamp, *cells[i + 2 :]]
    return cells


def _has_value(row: Row) -> bool:
    return any(is_number(cell) or is_stamp(cell) for cell in row.cells)


def _header(rows: list[Row], start: int) -> tuple[list[str], list[Row]]:
    """The last full row of words at the top, and the rows below it. Without one, no column has a name."""
    width = Counter(len(row.cells) for row in rows[start:]).most_common(1)[0][0]
    full = [i for i, row in enumerate(rows[:SAMPLE_ROWS]) if len(row.cells) >= width - 1 and all(row.cells[1:3])]
    data = next((i for i in full if _has_value(rows[i]) and len(rows[i].cells) >= max(width - 1, min(width, 3))), start)
    above = [i for i in full if i < data and len(rows[i].cells) >= min(width, 3)]
    if not above:
        return [""] * width, rows[data:]
    header = rows[max(reversed(above), key=lambda i: sum(key(cell) in _VALUE_NAMES for cell in rows[i].cells))]
    return header.cells, [row for row in rows[data:] if row.cells != header.cells]


def _tag_column(names: list[str], counts: list[Counter[str]], wanted: list[str], separator: str) -> int | None:
    """The column that holds most of the wanted names. Failing that, the header may show that there are tags."""
    titled = [key(name) in _TAG_NAMES and bool(column) for name, column in zip(names, counts, strict=True)]
    hits = [
        sum(bool(fitting_tags(name, column)) for name in wanted)
        if 1 < len(column) <= min(_MOST_TAGS, column.total() / 2)
        and (title or not any(map(is_number, column)))
        and (title or separator != BLANKS or not any(cell[-1] in ":=" for cell in column))
        else 0
        for column, title in zip(counts, titled, strict=True)
    ]
    if any(hits):
        return hits.index(max(hits))
    return titled.index(True) if any(titled) and any(_bare(name) in _VALUE_NAMES for name in names) else None


def _holds_quality(name: str, counts: Counter[str]) -> bool:
    return not name and any(cell.lower() in ("good", "192") and 2 * n > counts.total() for cell, n in counts.items())


def _time_columns(table: Table, taken: list[int], chosen: str | None) -> list[int]:
    """`table` has the rows of one tag, so a clock moves in it, unlike the start and stop of the export."""
    columns = range(len(table.names))
    still = [i for i in columns if len(set(table.sample(i))) == 1 and ":" in table.sample(i)[0]]
    # WinCC writes a stamp, and beside it a number that is not in the unit of its name.
    numeric = [i for i in columns if any(map(is_number, table.sample(i)))]
    if found := find_time(table, taken + still + numeric, chosen) or find_time(table, taken + still, chosen):
        return found
    free = [i for i in columns if i not in taken and _bare(table.names[i]) not in _VALUE_NAMES]
    return [i for i in free if runs(table.sample(i))][:1]


def _value_column(table: Table, taken: list[int]) -> int:
    free = [i for i in range(len(table.names)) if i not in taken]
    for name in _VALUE_NAMES:
        if found := [i for i in free if _bare(table.names[i]) == name]:
            return found[0]
    numeric = [i for i in free if 2 * sum(map(is_number, table.sample(i))) > len(table.sample(i))]
    moving = [i for i in numeric if len(set(table.sample(i))) > 1] or numeric
    if len(moving) == 1:
        return moving[0]
    options = ", ".join(f"{i + 1} {quoted(table.name(i))}" for i in moving or free)
    raise LogError(f"has one row for each tag; say with --value which column holds the values: {options}")


def _bare(name: str) -> str:
    return key(split_unit(name)[0])
