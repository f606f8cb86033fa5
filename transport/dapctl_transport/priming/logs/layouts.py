"""The ways in which a page of text may hold a table."""

import re
from collections.abc import Callable
from functools import partial

from dapctl_transport.priming.logs.files import Page
from dapctl_transport.priming.logs.form import LogFormat
from dapctl_transport.priming.logs.labels import labelled_table
from dapctl_transport.priming.logs.labview import one_table, stated_step
from dapctl_transport.priming.logs.monitor import stamps_last
from dapctl_transport.priming.logs.table import Table, TextTable
from dapctl_transport.priming.logs.tags import tagged_table

_COLOUR = re.compile(r"\x1b\[[\d;]*[A-Za-z]")


def layouts(page: Page, wanted: list[str], form: LogFormat) -> list[Callable[[], Table | None]]:
    """In the order in which to try them. Each gives None for a page that is plainly not of its kind."""
    plain = [_COLOUR.sub("", line) if "\x1b" in line else line for line in page.lines]
    lines = _whole(plain)
    return [
        partial(_columns, page, plain, wanted),
        partial(tagged_table, lines, page.separator, wanted, form),
        partial(labelled_table, lines, wanted, form.time),
    ]


def _whole(lines: list[str]) -> list[str]:
    """Without a last line that has no line end and is shorter than those before it: the file may stop inside it."""
    return lines[:-1] if len(lines[-1]) < min(map(len, filter(None, lines[-20:-1])), default=0) else lines


def _columns(page: Page, plain: list[str], wanted: list[str]) -> Table:
    if joined := one_table(plain, wanted):
        table = TextTable(joined[0], wanted, joined[1])
        table.spare_time = 0
    elif moved := stamps_last(plain):
        table = TextTable(moved[0], wanted, moved[1])
        table.spare_time = len(table.names) - 1
    else:
        table = TextTable(page.lines, wanted, page.separator)
        table.spare_step = stated_step(plain)
    return table
