"""`dapctl bridge`."""

from typing import Annotated

import typer

from dapctl_transport.cli.options import Key, ServerKey, Sources

_Connect = Annotated[
    str | None,
    typer.Option(
        "--connect",
        metavar="ENDPOINT",
        envvar="DAPCTL_CONNECT",
        help="Where the daemon listens.",
        show_default="service.bind",
    ),
]


def bridge(sources: Sources, connect: _Connect = None, key: Key = None, server_key: ServerKey = None) -> None:
    """Run a device or a simulator against the daemon; or those of a folder of loops, over shared connections."""
    from dapctl_transport.bridge.advisor import Access
    from dapctl_transport.bridge.process import run_bridge

    run_bridge(sources, Access(connect, key and key.absolute(), server_key and server_key.absolute()))
