"""`dapctl serve`."""

import os
from typing import Annotated

import typer

from dapctl_transport.cli.options import Sources

_WORKERS = "How many processes learn for the loops. The default is 2, and more for hundreds of loops."


def serve(
    sources: Sources,
    workers: Annotated[int | None, typer.Option(min=1, max=256, metavar="N", help=_WORKERS)] = None,
) -> None:
    """Run the daemon for a loop or a folder of them, until SIGTERM or Ctrl-C. SIGHUP makes it read the files again."""
    if os.name != "posix":
        raise OSError("the daemon needs Linux or macOS; on Windows, run it in WSL or embed dapctl.Controller")
    from dapctl_transport.daemon import lifecycle

    lifecycle.serve(sources, workers)
