"""Figures for people and for programs: terminal tables, Markdown and JSON."""

import json
import math
import os
import platform
import re
import sys
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import numpy as np
from rich import box
from rich import table as rich_table
from rich.console import Console
from rich.text import Text

from dapctl.arrays import Tree
from dapctl_transport.cli.options import printable

_FILE_WIDTH = 140


@dataclass(frozen=True)
class Table:
    title: str
    rows: list[Tree]
    """Each maps a column's heading to a value."""
    note: str = ""

    def show(self) -> None:
        console = Console(width=None if sys.stdout.isatty() else _FILE_WIDTH)
        table = rich_table.Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for place, (heading, is_text) in enumerate(self._columns().items()):
            table.add_column(Text(heading), justify="left" if is_text else "right", overflow="fold", no_wrap=not place)
        for row in self._cells():
            table.add_row(*map(Text, row))
        console.print(Text(printable(self.title), style="bold"), table, sep="")
        console.print(Text(f"\n{self.note}\n" if self.note else "", style="dim"))

    def markdown(self) -> str:
        columns = self._columns()
        rows = [[*columns], ["---" if is_text else "---:" for is_text in columns.values()]]
        rows += [[_escaped(cell) for cell in row] for row in self._cells()]
        body = "\n".join(f"| {' | '.join(row)} |" for row in rows)
        return "\n\n".join(filter(None, [f"### {_escaped(self.title)}", body, self.note])) + "\n"

    def _columns(self) -> dict[str, bool]:
        return {heading: isinstance(value, str) for row in self.rows for heading, value in row.items()}

    def _cells(self) -> list[list[str]]:
        return [[_cell(row.get(heading)) for heading in self._columns()] for row in self.rows]


def as_json(tree: Tree) -> str:
    """Strict JSON: a figure that is not finite becomes null."""
    return json.dumps(_plain(tree), indent=1)


def machine() -> Tree:
    """What the figures were measured on."""
    versions = {package: metadata.version(package) for package in ("dapctl", "numpy", "scipy")}
    system = f"{platform.system()} {platform.machine()}"
    return {"system": system, "cores": os.cpu_count(), "python": platform.python_version(), **versions}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return printable(value).replace("\n", " ")
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "ran away"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value + 0:.3g}"


def _escaped(text: str) -> str:
    """An underscore within a word has no meaning in Markdown, and plants' names are full of them."""
    return re.sub(r"[\\`*|<>\[\]&]|\b_|_\b", r"\\\g<0>", printable(text).replace("\n", " "))
