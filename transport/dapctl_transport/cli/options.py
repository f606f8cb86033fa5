"""What the commands share: options, and the way from an error to a message and an exit status."""

import os
import sys
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from dapctl.config.service import DEFAULT_ENDPOINT
from dapctl.errors import ConfigError, InputError, StepError

__all__ = ["DEFAULT_ENDPOINT", "ConfigFile", "Connect", "Json", "Key", "ServerKey", "printable", "run_app"]

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The loop's TOML file.", show_default=False)]
Connect = Annotated[
    str, typer.Option("--connect", metavar="ENDPOINT", envvar="DAPCTL_CONNECT", help="Where the daemon listens.")
]
Key = Annotated[
    Path | None, typer.Option("--key", metavar="FILE", envvar="DAPCTL_KEY", help="This client's .key_secret file.")
]
ServerKey = Annotated[
    Path | None,
    typer.Option("--server-key", metavar="FILE", envvar="DAPCTL_SERVER_KEY", help="The daemon's .key file."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def printable(text: object) -> str:
    """Text that cannot steer a terminal. Line breaks stay."""
    return "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in str(text))


def run_app(app: typer.Typer) -> None:
    """Exit status 2 is for what the user must change in the command or its files, 1 for what failed."""
    try:
        app()
    except StepError as error:
        _fail(error, 1)
    except (ConfigError, InputError) as error:
        _fail(error, 2)
    except OSError as error:
        _fail(f"{os.fsdecode(error.filename)}: {error.strerror}" if error.filename else error, 1)
    except KeyboardInterrupt:
        sys.exit(130)


def _fail(message: object, status: int) -> NoReturn:
    print(f"error: {printable(message)}", file=sys.stderr)
    sys.exit(status)
