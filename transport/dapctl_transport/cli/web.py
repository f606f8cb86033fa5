"""`dapctl web`."""

import os
import shlex
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from dapctl.errors import ConfigError
from dapctl.text import decode_text
from dapctl_transport.cli.options import Key, ServerKey, Sources, printable

_INSTALL = sys.executable, "-m", "pip", "install", "tornado>=6.6"


def web(
    sources: Sources,
    bind: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where to listen. Beyond loopback it needs a password.")
    ] = "127.0.0.1:8557",
    operate: Annotated[bool, typer.Option("--operate", help="Allow changes of mode, setpoint and freeze.")] = False,
    password_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Its one line is the password. Or set DAPCTL_WEB_PASSWORD."),
    ] = None,
    hosts: Annotated[
        list[str] | None, typer.Option("--host", metavar="NAME", help="A further host name to answer to. Repeatable.")
    ] = None,
    cert: Annotated[Path | None, typer.Option(metavar="FILE", help="A PEM certificate, to serve HTTPS.")] = None,
    cert_key: Annotated[Path | None, typer.Option(metavar="FILE", help="Its key, if that is a file apart.")] = None,
    title: Annotated[str | None, typer.Option(help="The overview's heading.", show_default="the folder's name")] = None,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Serve a live page of the loops: their health, trends, models and events."""
    if find_spec("tornado") is None:
        raise ConfigError(f"the page needs the extra dapctl[web]. Install it with\n  {shlex.join(_INSTALL)}")
    from dapctl_transport.client.fleet import Fleet
    from dapctl_transport.site import is_site
    from dapctl_transport.web.access import Access
    from dapctl_transport.web.board import DEADLINE, Board
    from dapctl_transport.web.routes import Desk
    from dapctl_transport.web.server import encryption, serve

    access, tls = Access(bind, hosts or (), _password(password_file)), encryption(cert, cert_key)
    for source in sources:
        if not source.exists():
            raise ConfigError(f"{source}: there is no such file or folder")
    fleet = Fleet(sources, key=key, server_key=server_key, deadline=DEADLINE)
    files = fleet.files()
    if not is_site(sources) and files[0].service is None:
        raise ConfigError(files[0].error)
    desk = Desk(Board(fleet), not is_site(sources))
    serve(desk, access, printable(title or files[0].path.parent.resolve().name), tls, operates=operate)


def _password(file: Path | None) -> str | None:
    """It is never an argument, which other users of the machine could read."""
    if file is None:
        return os.environ.get("DAPCTL_WEB_PASSWORD")
    try:
        lines = [line.strip() for line in decode_text(file.read_bytes()).splitlines() if line.strip()]
    except (OSError, ValueError) as error:
        raise ConfigError(f"--password-file {file}: {getattr(error, 'strerror', error)}") from None
    if len(lines) != 1:
        raise ConfigError(f"--password-file {file} has {len(lines)} lines of text; expected the password alone")
    return lines[0]
