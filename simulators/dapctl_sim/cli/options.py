"""What the simulator's commands share."""

from typing import Annotated

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

MAX_STEPS = 10_000_000
"""A run is held in memory."""

Plant = Annotated[str, typer.Argument(metavar="PLANT", help="A bundled plant's name, or a scenario file.")]
Seed = Annotated[int, typer.Option(min=0, max=2**32, metavar="N", help="Picks the noise and the drawn costs.")]
Jobs = Annotated[int | None, typer.Option(min=1, metavar="N", help="Local processes. [default: one for each core]")]
Cluster = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers instead.")]


def progress_bars(redraws: float = 4) -> Progress:
    """On stderr, so that stdout holds only results. Drawing holds the interpreter, so timed work asks for few."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    return Progress(*columns, console=Console(stderr=True), refresh_per_second=redraws)
