"""From a configuration to a running daemon, and back to nothing."""

import asyncio
import contextlib
import gc
import signal
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import uvloop

from dapctl.config import Config
from dapctl.profiles import make_engine
from dapctl.worker import Worker, one_thread
from dapctl_transport.daemon.edits import ConfigFile
from dapctl_transport.daemon.listener import Listener
from dapctl_transport.daemon.log import Log
from dapctl_transport.daemon.notify import Notifier
from dapctl_transport.daemon.recorder import Recorder
from dapctl_transport.daemon.scheduling import favour_this_thread
from dapctl_transport.daemon.server import Server
from dapctl_transport.daemon.service import Service
from dapctl_transport.metrics import Exporter, Reading
from dapctl_transport.storage.folder import Recovered, StateFolder
from dapctl_transport.storage.writer import Writer

_SWITCH_SECONDS = 100e-6
"""How long another thread may keep the interpreter while the loop wants it. Python's default is 5 ms."""
_WARM_SECONDS = 20.0


def serve(path: Path) -> None:
    """Until SIGTERM or SIGINT. SIGHUP reloads. Raises ConfigError or OSError if the daemon cannot start."""
    file = ConfigFile(path)
    sys.setswitchinterval(_SWITCH_SECONDS)
    with contextlib.closing(Log()) as log, one_thread():
        uvloop.run(_serve(file, log))


async def _serve(file: ConfigFile, log: Log) -> None:
    config, hung_up = file.config, asyncio.Event()
    loop, wake, stop, notifier = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event(), Notifier()
    _on_signals(stop.set, hung_up.set)
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(StateFolder(config)) if config.service.state_dir else None
        worker = stack.enter_context(contextlib.closing(Worker(config, partial(loop.call_soon_threadsafe, wake.set))))
        found = _recover(config, folder, log)
        writer = Writer(folder) if folder else None
        exporter = (
            stack.enter_context(contextlib.closing(Exporter(config.service.metrics)))
            if config.service.metrics
            else None
        )

        def refused(key: str) -> None:
            loop.call_soon_threadsafe(partial(log.write, "warning", "key_refused", key=key))

        favour_this_thread(config.service, log)
        listener = stack.enter_context(contextlib.closing(Listener(config.service, refused)))
        file.endpoint = listener.endpoint
        if folder:
            folder.post(listener.endpoint)
        if config.service.exposed:
            log.write("warning", "insecure", reason="anyone who reaches the endpoint can move the plant")

        # The first policies are due within a few ticks. A controller that has one should not keep a plant waiting.
        warm_by = loop.time() + _WARM_SECONDS * (found.engine.policy == 0)
        while not (worker.started.is_set() or stop.is_set()) and loop.time() < warm_by:
            await asyncio.sleep(0.01)
        if stop.is_set():
            return

        recorder = Recorder(found.engine, found.run, writer, log)
        service = Service(file, found, worker, recorder, log)

        def tend() -> None:
            notifier.tend()
            log.tend()
            recorder.tend(between_ticks=not service.waiting)

        server = Server(listener, service, worker, log, wake, tend, notifier.interval)
        _on_signals(server.stop, server.reload)
        if hung_up.is_set():
            server.reload()
        loop.add_reader(listener.descriptor, wake.set)
        stack.callback(loop.remove_reader, listener.descriptor)
        if exporter:
            exporter.attach(loop, lambda: Reading(service.status(), service.engine.config, recorder.monitor))
        gc.collect()
        gc.freeze()  # What exists now lasts; a full collection need not walk through it in the middle of a run.

        recorder.event("start")
        if found.loss:
            recorder.note("error", "state_lost", reason=found.loss, mode=found.engine.mode)
        extras = {"metrics": exporter.address} if exporter else {}
        log.write("info", "ready", endpoint=listener.endpoint, steps=found.engine.steps, **extras)
        notifier.send("READY=1")
        await server.run()
        notifier.send("STOPPING=1")
        recorder.close(between_ticks=not service.waiting)
        log.write("info", "stopped", steps=service.engine.steps)


def _on_signals(stop: Callable[[], None], reload: Callable[[], None]) -> None:
    for number, callback in (signal.SIGTERM, stop), (signal.SIGINT, stop), (signal.SIGHUP, reload):
        asyncio.get_running_loop().add_signal_handler(number, callback)


def _recover(config: Config, folder: StateFolder | None, log: Log) -> Recovered:
    if folder is None:
        log.write(
            "warning", "no_storage", reason="service.state_dir is not set, so what is learned ends with the process"
        )
        return Recovered(make_engine(config))
    found = folder.recover()
    for damage in found.damage:
        log.write("error", "damaged", reason=damage)
    if found.source:
        log.write("info", "restored", source=str(found.source), steps=found.engine.steps, policy=found.engine.policy)
    if found.doubt:
        log.write("warning", "state_in_doubt", reason=found.doubt)
    return found
