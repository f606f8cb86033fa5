"""`dapctl report`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from dapctl_transport.cli.options import printable, state_folder


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A state folder, its TOML file, or a stored run.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The file to write.", show_default="DIR/report.html")
    ] = None,
    title: Annotated[str | None, typer.Option(help="The page's heading.", show_default="the folder's name")] = None,
    reference_cost: Annotated[
        float | None, typer.Option(help="A mean cost per step to measure regret against, such as the old controller's.")
    ] = None,
    start: Annotated[
        str | None,
        typer.Option("--from", metavar="TIME", help='Such as 03:00, "2030-01-31 03:00", or 2h for the last two hours.'),
    ] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="TIME", help="Written like --from.")] = None,
    zone: Annotated[
        str | None,
        typer.Option(help="The time zone, such as UTC, +01:00 or Europe/Berlin.", show_default="this machine's"),
    ] = None,
) -> None:
    """Draw a journal as one HTML file that works offline."""
    from dapctl_transport.report import write_report

    if reference_cost is not None and not math.isfinite(reference_cost):
        raise typer.BadParameter("expected a finite number", param_hint="--reference-cost")
    folder = state_folder(folder)
    path = write_report(folder, output, title=title, reference_cost=reference_cost, start=start, end=end, zone=zone)
    typer.echo(printable(f"Wrote {path}"))
