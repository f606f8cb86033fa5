"""Many loops on one screen, the worst first. Every cell is a `Text`, so no name is ever read as markup."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass

from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, RenderResult
from rich.rule import Rule
from rich.text import Text

from dapctl.arrays import Tree
from dapctl_transport.watch.table import fitted
from dapctl_transport.watch.verdict import COLUMNS, Verdict, ranked, row, tally
from dapctl_transport.watch.wording import one_line

Statuses = Mapping[str, Tree | str]
"""By name: each loop's status, or why there is none."""

_COLOURS = "green", "cyan", "yellow", "bold red"
_LONGEST_NAME = 24


@dataclass(frozen=True)
class SiteScreen:
    statuses: Statuses

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        loops = ranked(self.statuses)
        foot = _advice(*loops[0], options.max_width)[: options.size.height // 3] if loops else []
        room = max(options.size.height - len(foot) - 3, 2)
        shown = loops if len(loops) <= room else loops[: room - 1]
        rows = [COLUMNS, *(row(name, found, self.statuses[name]) for name, found in shown)]
        widths = [min(max(map(cell_len, column)), _LONGEST_NAME) for column in zip(*rows, strict=True)]

        def line(cells: tuple[str, ...], colour: str, style: str = "") -> Text:
            padded = (fitted(*pair, options.ascii_only) + "  " for pair in zip(cells[:-1], widths, strict=False))
            name, level, label, *rest = padded
            coloured = level + label, colour
            return Text.assemble(name, coloured, *rest, cells[-1], style=style, no_wrap=True, overflow="ellipsis")

        yield Text(tally(loops), "bold", no_wrap=True)
        yield line(COLUMNS, "", "dim")
        yield from (line(cells, _COLOURS[found.severity]) for cells, (_, found) in zip(rows[1:], shown, strict=True))
        if len(shown) < len(loops):
            yield Text(f"and {tally(loops[len(shown) :])}", "dim", no_wrap=True)
        yield from foot


def _advice(name: str, found: Verdict, width: int) -> list[Rule | Text]:
    """The worst problem in full."""
    if not found.problems:
        return []
    worst = found.problems[0]
    texts = [worst.words, *worst.advice]
    lines = [Text(line) for text in texts for line in textwrap.wrap(text, max(width, 10), subsequent_indent="  ")]
    return [Rule(Text(one_line(name), "bold"), align="left", style="dim"), *lines]
