"""Where a client on the daemon's machine finds it, given the daemon's configuration file."""

import tomllib
from pathlib import Path

from dapctl.config import load_config
from dapctl.config.service import ServiceConfig, host_port
from dapctl.errors import ConfigError
from dapctl.text import decode_text
from dapctl_transport.client.claim import Claim
from dapctl_transport.storage.lock import posted_endpoint

_LOOPBACK = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "lo": "127.0.0.1", "::": "[::1]"}


def service_in(path: Path) -> tuple[ServiceConfig, Claim]:
    """With the loop that the file means. A mistake in another table must not keep an operator from the daemon.

    Raises ConfigError.
    """
    try:
        config = load_config(path)
        return config.service, Claim(config.name, config.file, config, steers_only=True)
    except ConfigError as error:
        try:
            tables = tomllib.loads(decode_text(path.read_bytes()))
            if not {"plant", "service"} <= tables.keys():  # The mistake may be in the name of [service].
                raise error
            name = tables.get("name")
            claim = Claim(name if isinstance(name, str) else None, path.absolute(), steers_only=True)
            return ServiceConfig.parse(tables["service"]).beside(path.absolute().parent), claim
        except (OSError, ValueError, RecursionError):
            raise error from None


def local_endpoint(service: ServiceConfig) -> str:
    """A daemon that holds the state folder has the say: it may have picked its port, or `bind` may have been edited."""
    bind = (service.state_dir and posted_endpoint(Path(service.state_dir) / "lock")) or service.bind
    address = host_port(bind.removeprefix("tcp://")) if bind.startswith("tcp://") else None
    if address is None:
        return bind
    host, port = address
    if port == 0:
        raise ConfigError(
            "service.bind leaves the port open, and no daemon holds service.state_dir; "
            "name the daemon's endpoint with --connect"
        )
    return f"tcp://{_LOOPBACK[host]}:{port}" if host in _LOOPBACK else bind
