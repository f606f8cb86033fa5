"""One loop's share of the daemon: the requests that wait for it, and its turns in the serving thread."""

from collections import deque
from collections.abc import Callable
from itertools import islice
from time import perf_counter
from typing import NamedTuple

from dapctl.errors import InputError
from dapctl.loop.learner import Job
from dapctl_transport import protocol
from dapctl_transport.daemon.agenda import Agenda, Task
from dapctl_transport.daemon.backlog import superseded
from dapctl_transport.daemon.edits import ConfigFile
from dapctl_transport.daemon.listener import Envelope
from dapctl_transport.daemon.log import Log
from dapctl_transport.daemon.service import Service
from dapctl_transport.protocol import MAX_BYTES, READ_ONLY, Request

MAX_QUEUED = 1024

OVERLOADED = InputError("overloaded", "too many requests wait for this loop; send one at a time")
STOPPING = InputError("stopping", "the daemon is stopping; send this tick again when it is back")
_INTERNAL = InputError("internal", "a fault in dapctl itself; the daemon's log has the details")

_SHARE, _BURST_SECONDS = 0.25, 0.05
"""A loop's steps come before all else while they take at most this share of the time, over about so long."""
_MOST_THINNED = 128
"""Requests that are compared at once, where other loops would have to wait for that."""


class Call(NamedTuple):
    envelope: Envelope
    request: Request
    size: int
    seconds: float
    """What has been spent on it so far."""


class Lane:
    """Requests wait here from before the loop is open. Those of one connection are served in their order.

    A request that only reads waits apart, unless it is the steering connection's, so that no watcher delays a step.
    """

    def __init__(self, file: ConfigFile, agenda: Agenda, log: Log, send: Callable[[Envelope, bytes], None]) -> None:
        self.file, self.log, self.decoder = file, log, protocol.Decoder()
        self.service: Service | None = None
        self.alone = True
        """It is the daemon's only loop."""
        self._agenda, self._send = agenda, send
        self._queue: deque[Call] = deque()
        self._reads: deque[Call] = deque()
        self._queued_bytes = self._queued_steps = 0
        self._steering = b""
        self._thinned = 0
        """How many at the head of the queue have been compared, while `_thinned_run` was the run."""
        self._thinned_run: str | None = None
        self._owed: tuple[Request, bytes | None, float] | None = None
        """A step that has been answered but not settled: with the reply if that was foreseen, and its latency."""
        self._held: Call | None = None
        """A lockstep tick that waits for its re-solve."""
        self._answer: bytes | None = None
        self._errands: deque[Task] = deque()
        self._in_steps = self._in_tasks = self._chores_due = self._reads_next = False
        self._spent_until = 0.0
        self._closed: InputError | None = None

    # Requests

    @property
    def full(self) -> bool:
        return len(self._queue) >= MAX_QUEUED or self._queued_bytes >= MAX_BYTES

    @property
    def held(self) -> bool:
        return self._held is not None

    def accept(self, call: Call) -> int:
        """Returns how many requests wait now, or MAX_QUEUED if this one was refused for that."""
        envelope, request = call.envelope, call.request
        if self._closed:
            self.refuse(envelope, self._closed, request)
            return MAX_QUEUED
        op = request["op"] if type(request) is dict else None
        if op != "step" and _only_reads(request) and (envelope[0] != self._steering or (op and self._held)):
            if len(self._reads) >= MAX_QUEUED or (self._reads and call.size > MAX_BYTES // MAX_QUEUED):
                self.refuse(envelope, OVERLOADED, request)
                return MAX_QUEUED
            self._reads.append(call)
            self._book()
            return len(self._reads)
        return self._enqueue(call, op)

    def step_at_once(self, envelope: Envelope, request: Request, start: float) -> bool:
        """Answer and settle it, where nothing is on the agenda. False if it must wait."""
        if (service := self.service) is None or self._held:
            return False
        self._answer_request(service, envelope, request, start)
        self._steering, self._agenda.stepped = envelope[0], start
        self.settle()
        return True

    def refuse(self, envelope: Envelope, error: InputError, request: Request | None) -> None:
        self.settle()
        self._send(envelope, self.service.refuse(error, request) if self.service else protocol.refusal(error))

    def between_ticks(self, errand: Task) -> None:
        self._errands.append(errand)
        self._book()

    def settle(self) -> None:
        """Take in the step that was last answered. Nothing may look at the loop before this."""
        if self._owed is None or (service := self.service) is None:
            return
        (request, foreseen, latency), self._owed = self._owed, None
        try:
            if foreseen:
                reply = service.handle(request)
                assert reply == foreseen, "the reply was not foreseen rightly"
            service.settle(latency)
        except Exception:
            self._survive(service)

    # As the pool's customer

    def claim(self) -> float:
        return self.service.resolves.claim() if self.service else 0.0

    def job(self) -> tuple[Job, float] | None:
        self.settle()
        job = self.service and self.service.resolves.take_job()
        return (job, self.file.config.service.solve_timeout) if job else None

    def deliver(self, answer: bytes) -> None:
        self._answer = answer
        self._book()

    def worker_replaced(self, reason: str) -> None:
        if self.service:
            self.settle()
            self.service.recorder.note("warning", "worker_replaced", reason=reason)

    # Its life

    def start(self, service: Service) -> None:
        self.service = service
        self.tend()

    def tend(self) -> None:
        """Have the regular chores done."""
        self._chores_due = True
        self._book()

    def close(self, why: InputError | None) -> None:
        """Requests that still wait are refused with `why`. The last checkpoint is on its way to the disk."""
        self.settle()
        if why:
            for call in *([self._held] if self._held else []), *self._queue, *self._reads:
                self.refuse(call.envelope, why, call.request)
        service, self.service, self._closed = self.service, None, why
        self._queue.clear()
        self._reads.clear()
        self._errands.clear()
        if service:
            service.recorder.close(between_ticks=not service.waiting)
            self.log.write("info", "stopped", steps=service.engine.steps)
        self.log.end_window()

    # Turns

    def _enqueue(self, call: Call, op: str | None) -> int:
        queue = self._queue
        if queue and self.full:
            self.refuse(call.envelope, OVERLOADED, call.request)
            return MAX_QUEUED
        if call.envelope[0] != self._steering:
            self._steering = peer = call.envelope[0]
            if earlier := [read for read in self._reads if read.envelope[0] == peer]:
                self._reads = deque(read for read in self._reads if read.envelope[0] != peer)
                self._queued_bytes += sum(read.size for read in earlier)
                queue += earlier
        queue.append(call)
        self._queued_bytes += call.size
        self._queued_steps += op == "step"
        self._book()
        return len(queue)

    def _dequeue(self) -> Call:
        call = self._queue.popleft()
        self._queued_bytes -= call.size
        self._queued_steps -= type(call.request) is dict and call.request["op"] == "step"
        return call

    def _book(self) -> None:
        """Get on the agenda, if there is anything to do."""
        if self.service is None or self._in_steps:
            return
        free = self._queue and not self._held
        if free and self._queued_steps and self._spent_until < perf_counter() + _BURST_SECONDS:
            self._in_steps = True
            self._agenda.steps.append(self._step_turn)
        elif not self._in_tasks and (
            free or self._owed or self._answer or self._chores_due or self._reads or (self._errands and not self._held)
        ):
            self._in_tasks = True
            self._agenda.tasks.append(self._task_turn)

    def _step_turn(self) -> None:
        start = perf_counter()
        try:
            if self._queue and not self._held and self.service:
                self._serve(self.service)
        finally:
            self._in_steps = False
            self._spent_until = max(self._spent_until, start) + (perf_counter() - start) / _SHARE
            self._book()

    def _task_turn(self) -> None:
        try:
            if self._owed:
                self.settle()
                if self._queue or self._reads:  # Otherwise a flood of steps would leave its loop no other turn.
                    self._one_task()
            else:
                self._one_task()
        except Exception:
            self.log.internal_error()
        finally:
            self._in_tasks = False
            self._book()

    def _one_task(self) -> None:
        if (service := self.service) is None:
            return
        if self._answer:
            answer, self._answer = self._answer, None
            self._conclude(service, answer)
        elif self._chores_due:
            self._chores_due = False
            self.log.tend()
            service.tend()
        elif self._errands and not self._held:
            self._errands.popleft()()
        elif self._reads and (self._reads_next or self._held or not self._queue):
            self._reads_next = False
            self._answer_call(service, self._reads.popleft())
        elif self._queue and not self._held:
            self._reads_next = True
            self._serve(service)

    def _serve(self, service: Service) -> None:
        if self._owed:
            self.settle()
        if len(self._queue) > 1 and not service.lockstep and (self._thinned <= 0 or self._thinned_run != service.run):
            self._thin(service)
        self._thinned -= 1
        self._answer_call(service, self._dequeue())

    def _answer_call(self, service: Service, call: Call) -> None:
        self._answer_request(service, call.envelope, call.request, perf_counter() - call.seconds)

    def _answer_request(self, service: Service, envelope: Envelope, request: Request, start: float) -> None:
        foreseen = None
        try:
            reply = (foreseen := service.foresee(request)) or service.handle(request)
        except Exception:
            self._survive(service)
            reply = service.refuse(_INTERNAL)
        if reply is None:
            self._held = Call(envelope, request, 0, perf_counter() - start)
            return
        self._send(envelope, reply)
        if foreseen or service.acted:
            self._owed = request, foreseen, perf_counter() - start

    def _conclude(self, service: Service, answer: bytes) -> None:
        if not service.lockstep:
            service.resolves.adopt(answer)
        elif self._held:
            call, self._held = self._held, None
            start = perf_counter() - call.seconds
            try:
                reply = service.finish(answer)
            except Exception:
                self._survive(service)
                reply = service.refuse(_INTERNAL)
            self._send(call.envelope, reply)
            self._owed = call.request, None, perf_counter() - start

    def _thin(self, service: Service) -> None:
        """Steps that are out of date are answered at once."""
        batch = [call.request for call in islice(self._queue, None if self.alone else _MOST_THINNED)]
        self._thinned_run, kept = service.run, []
        pointless = superseded(batch, service.engine, service.run)
        for place, request in enumerate(batch):
            if place in pointless and isinstance(request, dict):
                self._send(self._dequeue().envelope, service.skip(request))
            else:
                kept.append(self._queue.popleft())
        self._queue.extendleft(reversed(kept))
        self._thinned = len(kept)

    def _survive(self, service: Service) -> None:
        self.log.internal_error()
        self._held = None
        service.recover()


def _only_reads(request: Request) -> bool:
    """Or is refused, with no effect on the loop."""
    if isinstance(request, dict):
        return request["op"] in READ_ONLY
    return request.code == protocol.WRONG_LOOP or (request.request or {}).get("op") != "step"
