"""`dapctl model`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dapctl_transport.cli.options import Daemon, Json, finds_daemon
from dapctl_transport.client.plant import plant_of

if TYPE_CHECKING:
    from dapctl.linear import LinearModel

_SOURCE = "A state folder or a checkpoint file; or a daemon's TOML file. Left out, the running daemon is asked."


@finds_daemon
def model(
    daemon: Daemon,
    source: Annotated[Path | None, typer.Argument(metavar="DIR", help=_SOURCE, show_default=False)] = None,
    everything: Annotated[bool, typer.Option("--all", help="List every pair of a large plant.")] = False,
    as_json: Json = False,
) -> None:
    """Print what was learned: gains, time constants, dead times and stability margins. --json adds the matrices."""
    from dapctl_transport.model_text import model_lines

    found = _stored(source) if source else _asked(daemon)
    if found is None:
        typer.echo("error: no model has been learned yet; the first fit comes after a few dozen steps", err=True)
        raise typer.Exit(1)
    print(json.dumps(found.as_dict()) if as_json else "\n".join(model_lines(found, everything=everything)))


def _asked(daemon: Daemon) -> "LinearModel | None":
    from dapctl.linear import LinearModel

    return LinearModel.from_tree(*daemon.ask(lambda client: (client.model(), plant_of(client.status()))))


def _stored(source: Path) -> "LinearModel | None":
    from dapctl.checkpoint import numbered
    from dapctl.linear import LinearModel
    from dapctl_transport.storage import read_journal
    from dapctl_transport.storage.newest import journalled_portrait, newest_engine

    if numbered(source, ".jnl").keys() == {0}:  # A simulator's record of a run has no checkpoint.
        plant, portrait = read_journal(source).config.plant, journalled_portrait(source)
        return LinearModel(portrait, plant) if portrait else None
    engine = newest_engine(source)
    return LinearModel.from_tree(engine.portrait(), engine.config.plant)
