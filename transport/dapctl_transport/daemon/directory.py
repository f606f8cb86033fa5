"""Which loops the daemon has, where they listen, and how they all are. Only the serving thread changes it."""

import os
from collections import defaultdict, deque
from collections.abc import Iterator
from concurrent.futures import Future
from pathlib import Path

import msgpack

from dapctl import codec
from dapctl.arrays import Tree
from dapctl.errors import InputError
from dapctl_transport import protocol
from dapctl_transport.daemon.agenda import Agenda
from dapctl_transport.daemon.endpoint import Endpoint
from dapctl_transport.daemon.lane import Lane
from dapctl_transport.daemon.listener import Envelope
from dapctl_transport.metrics import Reading
from dapctl_transport.site import LoopFile, endpoint_of, path_text

_MOST_LISTINGS = 32

Gathered = tuple[list[Reading], list[str]]


class Directory:
    def __init__(self, agenda: Agenda, *, labelled: bool) -> None:
        """Unless `labelled`, the metrics do not say which loop they are of."""
        self.lanes: dict[Path, Lane] = {}
        self.failed: dict[Path, LoopFile] = {}
        self.endpoints: dict[str, Endpoint] = {}
        """By `endpoint_of`."""
        self._agenda, self._labelled = agenda, labelled
        self._listings: deque[Iterator[None]] = deque()

    def arrange(self) -> None:
        """After any change of the loops, their names or their keys."""
        lanes: dict[str, list[Lane]] = defaultdict(list)
        failed: dict[str, list[LoopFile]] = defaultdict(list)
        names = {lane.file.config.name for lane in self.lanes.values()}
        for lane in self.lanes.values():
            lane.alone = len(self.lanes) == 1
            lanes[lane.file.place].append(lane)
        for file in self.failed.values():
            if file.service and file.name not in names:
                failed[endpoint_of(file.service)].append(file)
        for place, endpoint in self.endpoints.items():
            endpoint.arrange(lanes[place], failed[place])

    def oversees(self, endpoint: Endpoint, key: str | None) -> bool:
        """Whether a client has the daemon's own key, or may steer every loop."""
        if key is not None and key == endpoint.listener.own_key:
            return True
        files = (lane.file for lane in self.lanes.values() if lane.file.config.service.key)
        return all((guest := file.guests.get(key or "")) and guest.steers for file in files)

    def list_loops(self, endpoint: Endpoint, envelope: Envelope, request: Tree, key: str | None) -> None:
        """The operation `loops`. Raises InputError."""
        whole, fields = protocol.flag(request, "status", default=False), protocol.names(request, "fields")
        if len(self._listings) >= _MOST_LISTINGS:
            raise InputError("overloaded", "too many lists of the loops are being made; ask for one at a time")
        self._listings.append(self._listing(endpoint, envelope, key, whole, fields))
        if len(self._listings) == 1:
            self._agenda.tasks.append(lambda: self._agenda.spread(self._all_listings()))

    def gather(self, metrics: str, full: bool) -> Future[Gathered]:
        """From any thread: the readings of the loops with this `service.metrics`, and the failed ones' labels."""
        future: Future[Gathered] = Future()
        self._agenda.post(lambda: self._agenda.spread(self._readings(metrics, future, full)))
        return future

    def _all_listings(self) -> Iterator[None]:
        """One after another, so that a flood of them is still one task."""
        try:
            while self._listings:
                yield from self._listings[0]
                self._listings.popleft()
        finally:
            self._listings.clear()

    def _listing(
        self, endpoint: Endpoint, envelope: Envelope, key: str | None, whole: bool, fields: list[str] | None
    ) -> Iterator[None]:
        trusted, packed = key in (None, endpoint.listener.own_key), []
        for lane in endpoint.lanes:
            if (trusted or key in lane.file.guests) and lane.file.path in self.lanes:
                packed.append(codec.pack(_entry(lane, whole, fields)))
            yield
        failed = [
            {"name": file.name, "config_file": path_text(file.path), "error": file.error}
            for file in (self.failed.values() if self.failed and self.oversees(endpoint, key) else ())
        ]
        head = codec.pack({"pid": os.getpid(), "failed": failed, "loops": None})[:-1]  # The list takes the nil's place.
        endpoint.send(envelope, b"".join([head, msgpack.Packer().pack_array_header(len(packed)), *packed]))

    def _readings(self, metrics: str, future: Future[Gathered], full: bool) -> Iterator[None]:
        readings = []
        for lane in list(self.lanes.values()) if full else ():
            if (service := lane.service) and lane.file.config.service.metrics == metrics:
                lane.settle()
                label = lane.file.as_read().label if self._labelled else None
                readings.append(Reading(service.status(), service.engine.config, service.recorder.monitor, loop=label))
            yield
        failed = [file.label for file in self.failed.values() if not file.service or file.service.metrics == metrics]
        future.set_result((readings, failed if full else []))


def _entry(lane: Lane, whole: bool, fields: list[str] | None) -> Tree:
    file = lane.file
    entry = {"name": file.config.name, "loop_id": file.loop_id, "config_file": path_text(file.path)}
    if lane.service is None:
        return entry | {"starting": True}
    if not whole:
        return entry
    lane.settle()
    status = lane.service.status()
    return entry | (status if fields is None else {name: status[name] for name in fields if name in status})
