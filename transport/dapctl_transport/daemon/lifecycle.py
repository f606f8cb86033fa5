"""From the loops' files to a running daemon, and back to nothing."""

import contextlib
import gc
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from dapctl.config import load_config
from dapctl.worker import one_thread
from dapctl_transport.daemon.agenda import Agenda
from dapctl_transport.daemon.directory import Directory
from dapctl_transport.daemon.log import Log
from dapctl_transport.daemon.notify import Notifier
from dapctl_transport.daemon.pool import Pool
from dapctl_transport.daemon.scheduling import Favour
from dapctl_transport.daemon.server import Server
from dapctl_transport.daemon.steward import Parts, Steward
from dapctl_transport.site import LoopFile, is_site, read_site

_SWITCH_SECONDS = 100e-6
"""How long another thread may keep the interpreter while the loop wants it. Python's default is 5 ms."""


def serve(sources: Sequence[Path], workers: int | None = None) -> None:
    """Until SIGTERM or SIGINT. SIGHUP reloads. Raises ConfigError or OSError if no loop can be served."""
    single, agenda, favour, notifier = not is_site(sources), Agenda(), Favour(), Notifier()
    sys.setswitchinterval(_SWITCH_SECONDS)
    with contextlib.closing(Log()) as log:
        server, directory = Server(agenda, log), Directory(agenda, labelled=not single)
        pool = Pool(agenda, log, favour.suspended)
        steward = Steward(sources, Parts(agenda, server, directory, pool, log), single=single, workers=workers)
        signal.set_wakeup_fd(agenda.bell_push, warn_on_full_buffer=False)  # Any thread may be the one to get it.
        signal.signal(signal.SIGHUP, lambda *_: agenda.post(steward.reload_all))
        files = [_only(sources[0])] if single else read_site(sources)
        for number in signal.SIGTERM, signal.SIGINT:
            signal.signal(number, lambda *_: server.stop())

        def tend() -> None:
            notifier.tend()
            log.tend()
            pool.tend()
            for lane in directory.lanes.values():
                lane.tend()

        with one_thread(), contextlib.closing(steward):
            gc.collect()
            favour.take([file.service for file in files if file.config and file.service], log)
            steward.start(files, notifier.ready)
            server.run(tend, notifier.interval)
            notifier.send("STOPPING=1")
        if steward.fault:
            raise steward.fault


def _only(path: Path) -> LoopFile:
    """Unlike a site's, it may be a pipe."""
    config = load_config(path)
    return LoopFile(path.absolute(), config.name, config.service, config)
