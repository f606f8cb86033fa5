"""`dapctl watch`."""

from contextlib import suppress
from typing import Annotated

import typer

from dapctl_transport.cli.options import Daemon, Json, finds_daemon
from dapctl_transport.client import NoReply

_DEADLINE = 2.0
_SHORTEST_INTERVAL = 0.05
"""The daemon answers a look between two steps, so their rate is bounded."""


@finds_daemon
def watch(
    daemon: Daemon,
    interval: Annotated[float, typer.Option(metavar="SECONDS", help="The time between two looks.")] = 0.5,
    count: Annotated[int | None, typer.Option(min=1, max=2**31, metavar="N", help="Stop after N looks.")] = None,
    as_json: Json = False,
) -> None:
    """Show a running daemon live, until Ctrl-C. Into a pipe, or with --json, print a line for each look."""
    from dapctl_transport.watch.feed import samples
    from dapctl_transport.watch.show import show

    if not _SHORTEST_INTERVAL <= interval <= 86400:
        raise typer.BadParameter(f"expected {_SHORTEST_INTERVAL} to 86400 seconds", param_hint="--interval")
    with suppress(KeyboardInterrupt), daemon.client(_DEADLINE) as client:
        last = show(samples(client, interval, count), daemon.endpoint, as_json=as_json)
        if last.error:
            raise NoReply(last.error)
