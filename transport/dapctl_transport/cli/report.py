"""`dapctl report`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from dapctl_transport.cli.options import printable


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A daemon's state folder, or a stored simulator run.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The file to write.", show_default="DIR/report.html")
    ] = None,
    title: Annotated[str | None, typer.Option(help="The page's heading.", show_default="the folder's name")] = None,
    reference_cost: Annotated[
        float | None, typer.Option(help="A mean cost per step to measure regret against, such as the old controller's.")
    ] = None,
) -> None:
    """Draw a journal as one HTML file that works offline."""
    from dapctl_transport.report import write_report

    if reference_cost is not None and not math.isfinite(reference_cost):
        raise typer.BadParameter("expected a finite number", param_hint="--reference-cost")
    typer.echo(printable(f"Wrote {write_report(folder, output, title=title, reference_cost=reference_cost)}"))
