"""What loops hold while they are served: state folders, endpoints and metrics ports. All of it may wait, so it is
taken and given back in the steward's thread."""

import time
from collections.abc import Callable
from functools import partial

from dapctl.config.service import ServiceConfig
from dapctl.profiles import make_engine
from dapctl_transport.daemon.directory import Directory
from dapctl_transport.daemon.lane import Lane
from dapctl_transport.daemon.pool import Pool
from dapctl_transport.daemon.recorder import Recorder
from dapctl_transport.daemon.resolves import Resolves
from dapctl_transport.daemon.service import Service
from dapctl_transport.metrics import Exporter
from dapctl_transport.storage.disk import Disk
from dapctl_transport.storage.folder import Recovered, StateFolder
from dapctl_transport.storage.writer import Writer

_STOP_SECONDS, _STOP_SECONDS_A_LOOP = 5.0, 0.02


class Premises:
    def __init__(self, directory: Directory, pool: Pool) -> None:
        self._directory, self._pool, self._disk = directory, pool, Disk()
        self._folders: dict[Lane, StateFolder] = {}
        self._writers: dict[Lane, Writer] = {}
        self.exporters: dict[str, Exporter] = {}

    def assign(self, lane: Lane, folder: StateFolder | None) -> None:
        if folder:
            self._folders[lane] = folder
            folder.post(lane.file.endpoint)

    def replay_bytes(self, lane: Lane) -> int:
        return self._folders[lane].replay_bytes() if lane in self._folders else 0

    def recover(self, lane: Lane, pause: Callable[[], None]) -> Recovered:
        """Raises ConfigError or OSError."""
        log = lane.log
        if (folder := self._folders.get(lane)) is None:
            reason = "service.state_dir is not set, so what is learned ends with the process"
            log.write("warning", "no_storage", reason=reason)
            return Recovered(make_engine(lane.file.config))
        found = folder.recover(pause)
        for damage in found.damage:
            log.write("error", "damaged", reason=damage)
        if found.source:
            engine = found.engine
            log.write("info", "restored", source=str(found.source), steps=engine.steps, policy=engine.policy)
        if found.doubt:
            log.write("warning", "state_in_doubt", reason=found.doubt)
        return found

    def service(self, lane: Lane, found: Recovered) -> Service:
        if lane in self._folders:
            self._writers[lane] = Writer(self._folders[lane], self._disk)
        recorder = Recorder(found.engine, found.run, self._writers.get(lane), lane.log)
        ask, workers = partial(self._pool.ask, lane), partial(self._pool.status, lane)
        resolves = Resolves(found.engine, ask, workers, recorder, lane.log)
        service = Service(lane.file, found, lane.decoder, resolves, recorder, lane.log)
        recorder.event("start")
        if found.loss:
            recorder.note("error", "state_lost", reason=found.loss, mode=found.engine.mode)
        return service

    def vacate(self, lanes: list[Lane]) -> None:
        """Of closed lanes. Waits for their last checkpoints, but not for ever."""
        give_up = time.monotonic() + _STOP_SECONDS + _STOP_SECONDS_A_LOOP * len(lanes)
        for lane in lanes:
            if writer := self._writers.pop(lane, None):
                writer.wait(give_up - time.monotonic())
                if writer.fault:
                    lane.log.write("error", "storage_failed", reason=writer.fault)
            if folder := self._folders.pop(lane, None):
                folder.close()

    def open_metrics(self, service: ServiceConfig) -> None:
        """Raises OSError."""
        if service.metrics and service.metrics not in self.exporters:
            self.exporters[service.metrics] = Exporter(service.metrics)

    def serve_metrics(self) -> None:
        """And close the ports that no loop has any more."""
        used = {lane.file.config.service.metrics for lane in self._directory.lanes.values()}
        for address, exporter in list(self.exporters.items()):
            if address in used:
                exporter.serve(partial(self._directory.gather, address))
            else:
                self.exporters.pop(address).close()

    def close(self) -> None:
        self.vacate(list(self._folders))
        for exporter in self.exporters.values():
            exporter.close()
