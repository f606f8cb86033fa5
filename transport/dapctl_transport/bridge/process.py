"""The bridge as a process: its configuration files, its signals and its log."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from dapctl.config import load_config
from dapctl.errors import ConfigError
from dapctl.worker import one_thread
from dapctl_transport.bridge.advisor import Access, Advisor
from dapctl_transport.bridge.crew import Crew
from dapctl_transport.bridge.load import load_bridge
from dapctl_transport.bridge.loop import Bridge
from dapctl_transport.bridge.notices import Notices
from dapctl_transport.bridge.stop import Stop
from dapctl_transport.site import is_site


def run_bridge(sources: Sequence[Path], access: Access) -> None:
    stop = Stop()
    stop.on_signals()
    if is_site(sources):
        with one_thread():
            Crew(sources, access, stop).run()
        return
    (path,) = sources
    config = load_config(path)
    try:
        setup = load_bridge(config, path.parent)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    with one_thread(), closing(Notices()) as notices:
        Bridge(setup, Advisor(setup, notices, access, stop), notices, stop).run()
