"""The `dapctl-sim` command."""

import signal
import sys

import typer

from dapctl_sim.cli.bench import bench
from dapctl_sim.cli.building import building
from dapctl_sim.cli.plants import config, plants
from dapctl_sim.cli.play import demo, run
from dapctl_sim.cli.soak import soak
from dapctl_transport.cli.options import run_app

app = typer.Typer(
    help="Simulated plants for dapctl: try it, test it, measure it.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in demo, run, building, config, plants, bench, soak:
    app.command()(command)


def main() -> None:
    # Leave by the ordinary way out, which stops the processes that a command has started.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    run_app(app)
