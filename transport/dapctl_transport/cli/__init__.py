"""The `dapctl` command. Each command imports what only it needs when it runs."""

from importlib.metadata import version
from typing import Annotated

import typer

from dapctl_transport.cli.bridge import bridge
from dapctl_transport.cli.configure import check, init, keygen
from dapctl_transport.cli.export import export
from dapctl_transport.cli.model import model
from dapctl_transport.cli.options import finds_file, finds_files, run_app
from dapctl_transport.cli.prime import prime
from dapctl_transport.cli.reload import reload
from dapctl_transport.cli.replay import replay
from dapctl_transport.cli.report import report
from dapctl_transport.cli.schedule import schedule
from dapctl_transport.cli.serve import serve
from dapctl_transport.cli.steer import STEERING, setpoint, status
from dapctl_transport.cli.watch import watch
from dapctl_transport.cli.web import web

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
_RUNNING = serve, bridge, status, watch, web, *STEERING, reload, schedule
_OF_A_FILE = prime, replay, report, export
_OF_FILES = check, serve, bridge, web
for _command in init, check, keygen, prime, *_RUNNING, model, replay, report, export:
    # For `setpoint`, -1.5 is a number and not an option.
    _register = app.command(context_settings={"ignore_unknown_options": _command is setpoint})
    if _command in _OF_FILES:
        _register(finds_files(_command))
    else:
        _register(finds_file(_command) if _command in _OF_A_FILE else _command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"dapctl {version('dapctl')}")
        raise typer.Exit


@app.callback()
def _dapctl(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Learn to control a roughly linear plant while it runs."""


def main() -> None:
    run_app(app)
