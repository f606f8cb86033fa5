"""What the simulator's commands share."""

from collections.abc import Collection
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from dapctl.errors import ConfigError, quoted, suggestion

MAX_STEPS = 10_000_000
"""A run is held in memory."""


def positive(value: float | None) -> float | None:
    if value is not None and not 1e-6 <= value <= 1e6:
        raise typer.BadParameter("expected a number from 0.000001 to 1,000,000")
    return value


Plant = Annotated[str, typer.Argument(metavar="PLANT", help="A bundled plant's name, or a scenario file.")]
Seed = Annotated[int, typer.Option(min=0, max=2**32, metavar="N", help="Picks the noise and the drawn costs.")]
Rate = Annotated[
    float | None,
    typer.Option(metavar="HZ", callback=positive, help="Ticks a second. [default: as fast as the daemon answers]"),
]
Cluster = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers instead.")]


def chosen(names: list[str] | None, known: Collection[str], option: str) -> list[str]:
    """The names of an option that repeats, or lists them with commas."""
    picked = list(dict.fromkeys(name.strip() for listed in names or [] for name in listed.split(",")))
    for name in picked:
        if name not in known:
            raise ConfigError(f"{option} is {quoted(name)}; {suggestion(name, known)}")
    return picked


def progress_bars(redraws: float = 4) -> Progress:
    """On stderr, so that stdout holds only results. Drawing holds the interpreter, so timed work asks for few."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    return Progress(*columns, console=Console(stderr=True), refresh_per_second=redraws)
