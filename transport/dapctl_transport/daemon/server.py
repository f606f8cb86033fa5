"""The loop: takes requests from the socket to the service, and gives everything else its turn just after a reply."""

import asyncio
import traceback
from collections import deque
from collections.abc import Callable
from time import perf_counter

from dapctl.errors import InputError
from dapctl.worker import Worker
from dapctl_transport.daemon.backlog import superseded
from dapctl_transport.daemon.listener import BUSY_WAIT_MS, Envelope, Listener
from dapctl_transport.daemon.log import Log
from dapctl_transport.daemon.service import Service
from dapctl_transport.protocol import MAX_BYTES, READ_ONLY, Request

MAX_QUEUED = 1024
TURN_SECONDS = 0.005
"""While requests keep coming, signals and other threads' calls get a turn this often."""
TEND_SECONDS = 0.5
"""Between chores. Each may delay a step; but steps must reach the disk well within a second."""

_WAITED = 200e-6, BUSY_WAIT_MS / 1e3
_STOPPING = InputError("stopping", "the daemon is stopping; send this tick again when it is back")
_OVERLOADED = InputError("overloaded", "too many requests wait for a re-solve; send one at a time")
_INTERNAL = InputError("internal", "a fault in dapctl itself; the daemon's log has the details")


class Server:
    """`wake` is set whenever something other than the socket has news, and `tend` does the regular chores."""

    def __init__(
        self,
        listener: Listener,
        service: Service,
        worker: Worker,
        log: Log,
        wake: asyncio.Event,
        tend: Callable[[], None],
        tend_within: float,
    ) -> None:
        self._listener, self._service, self._worker, self._log = listener, service, worker, log
        self._wake, self._tend, self._tend_seconds = wake, tend, min(tend_within, TEND_SECONDS)
        self._queue: deque[tuple[Envelope, Request]] = deque()
        self._queued_bytes = 0
        self._backlog_run = service.run
        self._tend_at = 0.0
        self._stopping = self._reloading = False

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()

    def reload(self) -> None:
        """As soon as the loop is between two ticks."""
        self._reloading = True
        self._wake.set()

    async def run(self) -> None:
        """While requests keep coming it waits in the socket itself, which wakes sooner than the event loop does."""
        listener, service, worker, queue = self._listener, self._service, self._worker, self._queue
        turn_at = idle_at = 0.0
        while not self._stopping:
            if queue:
                if not service.lockstep and self._backlog_run != service.run:  # A new run began in this backlog.
                    self._take_backlog()
                envelope, request = queue.popleft()
                start = perf_counter()
            elif message := listener.receive():
                start = perf_counter()
                envelope, request = message[0], service.decoder.decode(message[1])
                self._queued_bytes = 0
                # One that the loop was waiting for did not queue, so the system call can be saved.
                if not (service.lockstep or _WAITED[0] < start - idle_at < _WAITED[1]) and listener.pending():
                    queue.append((envelope, request))
                    self._take_backlog()
                    continue
            else:
                await self._rest()
                continue

            sent = None
            try:
                if sent := service.foresee(request):
                    listener.send(envelope, sent)
                    now = perf_counter()
                reply = service.handle(request)
                if reply is None:
                    waited = perf_counter()
                    answer = await self._answer()
                    start += perf_counter() - waited
                    reply = service.refuse(_STOPPING, request) if answer is None else service.finish(answer)
                assert sent in (None, reply), "the reply was not foreseen rightly"
            except Exception:
                self._survive()
                reply = service.refuse(_INTERNAL)
            if not sent:
                listener.send(envelope, reply)
                now = perf_counter()
            try:
                service.settle(now - start)
            except Exception:
                self._survive()

            if now > turn_at or worker.answers or self._reloading:
                self._chores()
                await asyncio.sleep(0)
                turn_at = now + TURN_SECONDS
            idle_at = perf_counter()
        for envelope, request in queue:
            listener.send(envelope, service.refuse(_STOPPING, request))

    async def _rest(self) -> None:
        """Until a request comes, or the daemon is told to stop."""
        self._chores()
        while not (self._stopping or self._listener.pending()):
            await self._sleep()
            if not self._listener.pending():
                self._chores()

    async def _answer(self) -> bytes | None:
        """Wait for the worker in the middle of a lockstep tick. Status is served; all else waits its turn."""
        while not self._worker.answers:
            if self._stopping:
                return None
            if self._listener.pending() and (message := self._listener.receive()):
                self._defer(*message)
                await asyncio.sleep(0)
            else:
                await self._sleep()
            self._chores()
        return self._worker.answers.popleft()

    def _defer(self, envelope: Envelope, body: bytes) -> None:
        request = self._service.decoder.decode(body)
        if isinstance(request, dict) and request["op"] in READ_ONLY:
            self._listener.send(envelope, self._service.handle(request) or b"")
        elif self._has_room():
            self._queue.append((envelope, request))
            self._queued_bytes += len(body)
        else:
            self._listener.send(envelope, self._service.refuse(_OVERLOADED, request))

    def _take_backlog(self) -> None:
        """Take in all that waits. Steps that are out of date are answered at once, and the rest are queued."""
        listener, service, queue = self._listener, self._service, self._queue
        self._backlog_run = service.run
        while self._has_room() and listener.pending() and (message := listener.receive()):
            queue.append((message[0], service.decoder.decode(message[1])))
            self._queued_bytes += len(message[1])
        pointless = superseded([request for _, request in queue], service.engine, service.run)
        for place in range(len(queue)):
            envelope, request = queue.popleft()
            if place in pointless and isinstance(request, dict):
                listener.send(envelope, service.skip(request))
            else:
                queue.append((envelope, request))

    def _has_room(self) -> bool:
        return len(self._queue) < MAX_QUEUED and self._queued_bytes < MAX_BYTES

    async def _sleep(self) -> None:
        timer = asyncio.get_running_loop().call_later(max(self._tend_at - perf_counter(), 0) + 2e-3, self._wake.set)
        self._wake.clear()
        await self._wake.wait()
        timer.cancel()

    def _chores(self) -> None:
        try:
            if self._reloading and not self._service.waiting:
                self._reloading = False
                self._service.handle({"op": "reload"})
            self._service.resolves.tend()
            if (now := perf_counter()) > self._tend_at:
                self._tend_at = now + self._tend_seconds
                self._tend()
        except Exception:
            self._log.write("error", "internal_error", trace=traceback.format_exc())

    def _survive(self) -> None:
        """No request may stop the daemon, not even one that finds a bug."""
        self._log.write("error", "internal_error", trace=traceback.format_exc())
        self._service.recover()
