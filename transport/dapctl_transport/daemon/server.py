"""The serving thread: take in requests, answer every waiting step, and only then do the rest."""

import contextlib
import os
import selectors
from collections.abc import Callable
from time import perf_counter

from dapctl_transport.daemon.agenda import Agenda
from dapctl_transport.daemon.endpoint import Endpoint
from dapctl_transport.daemon.log import Log

TEND_SECONDS = 0.5
"""Between chores. Each may delay a step; but steps must reach the disk well within a second."""

_LOOK_SECONDS = 200e-6
"""Between two looks at the sockets, while tasks are being done."""
_STARVED_SECONDS, _FED_SECONDS = 0.1, 0.02
"""When steps have left the tasks no time for the first, these get the second."""


class Server:
    def __init__(self, agenda: Agenda, log: Log) -> None:
        self._agenda, self._log = agenda, log
        self._selector = selectors.DefaultSelector()
        self._selector.register(agenda.bell, selectors.EVENT_READ)
        self._endpoints: list[Endpoint] = []
        self.stirred: set[Endpoint] = set()
        """Those that may have requests. ZeroMQ's descriptor says nothing of a socket that has been used since."""
        self._busy = self._stopping = False

    def add(self, endpoint: Endpoint) -> None:
        self._selector.register(endpoint.listener.descriptor, selectors.EVENT_READ, endpoint)
        self._endpoints.append(endpoint)
        self.stirred.add(endpoint)

    def remove(self, endpoint: Endpoint) -> None:
        self._selector.unregister(endpoint.listener.descriptor)
        self._endpoints.remove(endpoint)
        self.stirred.discard(endpoint)

    def stop(self) -> None:
        """From any thread, or a signal's handler."""
        self._stopping = True
        self._agenda.post(lambda: None)

    def run(self, tend: Callable[[], None], tend_within: float) -> None:
        """Until `stop`. `tend` does the regular chores."""
        agenda, steps, tasks = self._agenda, self._agenda.steps, self._agenda.tasks
        tend_at = fed = 0.0
        while not self._stopping:
            try:
                if steps or tasks:
                    start = perf_counter()
                    self._take_in()
                else:
                    self._wait(tend_at)
                    start = fed = perf_counter()
                if served := len(steps):
                    for _ in range(served):
                        steps.popleft()()
                    agenda.stepped = perf_counter()
                if (now := perf_counter()) > tend_at:
                    tend_at = now + min(tend_within, TEND_SECONDS)
                    tasks.append(tend)
                if not served:  # Under a flood, taking in requests must not use up all the time.
                    fed = self._work(now + max(_LOOK_SECONDS, (now - start) / 2))
                elif now > fed + _STARVED_SECONDS:
                    fed = self._work(now + _FED_SECONDS)
            except Exception:  # No request may stop the daemon, not even one that finds a bug.
                self._log.internal_error()
        agenda.stopped = True
        self._selector.close()

    def _work(self, until: float) -> float:
        tasks = self._agenda.tasks
        while tasks and perf_counter() < until:
            tasks.popleft()()
        return perf_counter()

    def _take_in(self) -> None:
        if len(self._endpoints) == 1:
            self._busy |= self._endpoints[0].take_in()
            return
        self._select(0)
        for endpoint in list(self.stirred):
            self.stirred.discard(endpoint)
            if endpoint.take_in():
                self.stirred.add(endpoint)

    def _wait(self, until: float) -> None:
        """While requests keep coming to the only socket it waits in that, which wakes sooner than a selector does."""
        if len(self._endpoints) != 1:
            if not self.stirred:
                self._select(until - perf_counter())
            self._take_in()
            return
        endpoint, tasks = self._endpoints[0], self._agenda.tasks
        if not self._busy:
            if not endpoint.listener.pending():
                self._select(until - perf_counter())
            self._busy = endpoint.listener.pending()
        while self._busy and not (tasks or self._agenda.steps):
            self._busy = endpoint.take_next()
            if perf_counter() > until:
                break

    def _select(self, seconds: float) -> None:
        for key, _ in self._selector.select(max(seconds, 0)):
            if key.data:
                self.stirred.add(key.data)
            else:
                with contextlib.suppress(BlockingIOError):
                    os.read(key.fd, 4096)
