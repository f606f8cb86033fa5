"""The bridge as a process: its configuration file, its way to the daemon, its signals and its log."""

from contextlib import closing
from pathlib import Path

from dapctl.config import load_config
from dapctl.errors import ConfigError
from dapctl.worker import one_thread
from dapctl_transport.bridge.advisor import Advisor
from dapctl_transport.bridge.load import load_bridge
from dapctl_transport.bridge.loop import Bridge
from dapctl_transport.bridge.notices import Notices
from dapctl_transport.bridge.stop import Stop
from dapctl_transport.client.locate import local_endpoint


def run_bridge(path: Path, endpoint: str | None, key: Path | None, server_key: Path | None) -> None:
    stop = Stop()
    stop.on_signals()
    config = load_config(path)
    try:
        setup = load_bridge(config, path.parent)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    if key is None and server_key is None and config.service.key is not None:
        key = Path(config.service.key)  # The daemon always admits its own key.
    with one_thread(), closing(Notices()) as notices:
        advisor = Advisor(setup, notices, endpoint or local_endpoint(config.service), key, server_key)
        Bridge(setup, advisor, notices, stop).run()
