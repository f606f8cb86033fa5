"""Where a client on the daemon's machine finds it, given the daemon's configuration file."""

from pathlib import Path

from dapctl.config import load_config
from dapctl.config.service import ServiceConfig, host_port
from dapctl.errors import ConfigError
from dapctl_transport.client.claim import Claim
from dapctl_transport.site import salvaged
from dapctl_transport.storage.lock import posted_endpoint

_LOOPBACK = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "lo": "127.0.0.1", "::": "[::1]"}


def service_in(path: Path) -> tuple[ServiceConfig, Claim]:
    """With the loop that the file means. A mistake in another table must not keep an operator from the daemon.

    Raises ConfigError.
    """
    try:
        config = load_config(path)
        return config.service, Claim(config.name, config.file, config, steers_only=True)
    except ConfigError:
        if (file := salvaged(path)).service is None:
            raise
        return file.service, Claim(file.name, file.path, steers_only=True)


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
