"""`dapctl prime`."""

import json
import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from dapctl_transport.cli.options import ConfigFile, Json, printable


class TimeUnit(StrEnum):
    NS = "ns"
    US = "us"
    MS = "ms"
    S = "s"
    MIN = "min"
    H = "h"
    D = "d"
    TICK = "tick"


class Separator(StrEnum):
    COMMA = "comma"
    SEMICOLON = "semicolon"
    TAB = "tab"
    PIPE = "pipe"
    BLANKS = "blanks"


class Decimal(StrEnum):
    POINT = "point"
    COMMA = "comma"


_CHARACTERS = {None: None, "point": ".", "comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "blanks": " "}


def prime(
    config: ConfigFile,
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A text file, a spreadsheet or a Parquet file.")],
    x: Annotated[
        list[str] | None, typer.Option("--x", metavar="COLUMN", help="A state's column or tag. Once for each.")
    ] = None,
    u: Annotated[
        list[str] | None, typer.Option("--u", metavar="COLUMN", help="An input's column or tag. Once for each.")
    ] = None,
    d: Annotated[
        list[str] | None,
        typer.Option("--d", metavar="COLUMN", help="A measured disturbance's column or tag. Once for each."),
    ] = None,
    u_before: Annotated[
        list[float] | None,
        typer.Option(metavar="VALUE", help="An input's steady level before the log. Once for each."),
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Report on the log, and store nothing.")] = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the log and the model's response to it, as .png, .svg or .pdf."),
    ] = None,
    as_json: Json = False,
    time: Annotated[str | None, typer.Option(metavar="COLUMN", help="The time column.")] = None,
    time_unit: Annotated[TimeUnit | None, typer.Option(help="The time column's unit.")] = None,
    log_period: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Ignore times: rows are this far apart."),
    ] = None,
    separator: Annotated[Separator | None, typer.Option(help="What separates the cells.")] = None,
    decimal: Annotated[Decimal | None, typer.Option(help="The decimal mark.")] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The spreadsheet's sheet.")] = None,
    value: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The values, in a log with a row for each tag.")
    ] = None,
    quality: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Leave out the rows that this column marks as bad.")
    ] = None,
    hold: Annotated[bool, typer.Option("--hold", help="An input is written only when it changes.")] = False,
) -> None:
    """Learn from a recorded log, so that the first live step is already good.

    The signals are looked for under their names in the configuration. For other names give --x, --u and --d, as
    columns in order or as NAME=COLUMN.

    The layout of the log is found out from the file. Where that leaves a doubt, the message names the option to give.
    """
    from dapctl.config import load_config
    from dapctl.linear import LinearModel
    from dapctl.vectors import HUGE
    from dapctl_transport.priming.logs import LogFormat
    from dapctl_transport.priming.prime import prime_from_log
    from dapctl_transport.priming.summary import summary

    if log_period is not None and not 0 < log_period < math.inf:
        raise typer.BadParameter("expected a number of seconds above 0", param_hint="--log-period")
    if not all(abs(level) <= HUGE for level in u_before or []):
        raise typer.BadParameter("expected a finite number", param_hint="--u-before")
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise typer.BadParameter("expected a name that ends in .png, .svg or .pdf", param_hint="--plot")
    marks = _CHARACTERS[separator], _CHARACTERS[decimal]
    form = LogFormat(time, time_unit, log_period, *marks, sheet, value, quality or (), hold, u_before or ())
    result = prime_from_log(load_config(config), log, x or [], u or [], form, store=not dry_run, d=d or [], plot=plot)
    typer.echo(
        json.dumps(result, default=LinearModel.as_dict) if as_json else "\n".join(map(printable, summary(result)))
    )
    if result["failure"]:
        typer.echo(printable(f"error: {result['failure']}; nothing was stored"), err=True)
        raise typer.Exit(1)
