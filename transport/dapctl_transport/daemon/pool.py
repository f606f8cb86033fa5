"""The workers that all loops share. A free one goes to the loop with the strongest claim."""

import os
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

from dapctl.arrays import Tree
from dapctl.config import Config
from dapctl.loop.learner import Job
from dapctl.worker import Worker
from dapctl_transport.daemon.agenda import Agenda
from dapctl_transport.daemon.log import Log

LONG_SECONDS = 5.0
"""A job that has run for this long may be hung. If others wait, a spare worker stands in for the one that has it."""
MOST_SPARE = 2

_LOOPS_A_WORKER = 100


class Customer(Protocol):
    def claim(self) -> float:
        """How much it gains from a second of a worker's time, beside the others."""

    def job(self) -> tuple[Job, float] | None:
        """With the seconds that it may take. It is asked for only when a worker is free, so it has the newest data."""

    def deliver(self, answer: bytes) -> None: ...

    def worker_replaced(self, reason: str) -> None: ...


class _Task(NamedTuple):
    customer: Customer
    begun: float


def usual_size(loops: int) -> int:
    """Each worker takes as much memory as a hundred loops. Two, so that one slow re-solve never holds up all."""
    processors = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(loops, max(2, min(processors, 2 + loops // _LOOPS_A_WORKER)))


class Pool:
    """For the serving thread alone. Workers are started within `unfavoured()`."""

    def __init__(self, agenda: Agenda, log: Log, unfavoured: Callable[[], AbstractContextManager[object]]) -> None:
        self._agenda, self._log, self._unfavoured = agenda, log, unfavoured
        self._workers: dict[Worker, _Task | None] = {}
        self._waiting: dict[Customer, None] = {}
        self._size = self._past_restarts = 0
        self._sample: Config | None = None
        self._sole: Customer | None = None
        self._booked = False

    def resize(self, size: int, sample: Config, sole: Customer | None) -> None:
        """New workers get ready for loops like `sample`. A `sole` customer hears of idle workers' ends too."""
        self._size, self._sample, self._sole = size, sample, sole
        self.tend()

    @property
    def warm(self) -> bool:
        """From any thread."""
        return any(worker.started.is_set() for worker in list(self._workers))

    def ask(self, customer: Customer) -> None:
        if customer not in self._waiting:
            self._waiting[customer] = None
            if not self._booked and None in self._workers.values():
                self._booked = True
                self._agenda.tasks.append(self.tend)

    def forget(self, customer: Customer) -> None:
        self._waiting.pop(customer, None)
        for worker in [worker for worker, task in self._workers.items() if task and task.customer is customer]:
            self._dismiss(worker)

    def tend(self) -> None:
        self._booked = False
        for worker, task in self._workers.items():
            self._hear(worker, task)
        self._staff()
        for worker, task in self._workers.items():
            if task is None and worker.started.is_set():
                self._employ(worker)

    def status(self, customer: Customer) -> Tree:
        """Its `worker_pid` is that of the worker that has its job, if any has."""
        own = (worker for worker, task in self._workers.items() if task and task.customer is customer)
        first = next(own, None) or next(iter(self._workers), None)
        return {
            "worker_pid": first and first.pid,
            "worker_pids": [pid for worker in self._workers if (pid := worker.pid)],
            "worker_restarts": self._past_restarts + sum(worker.restarts for worker in self._workers),
        }

    def close(self) -> None:
        for worker in self._workers:
            worker.close()

    def _hear(self, worker: Worker, task: _Task | None) -> None:
        while worker.replaced:
            reason = worker.replaced.popleft()
            if concerned := task.customer if task else self._sole:
                concerned.worker_replaced(reason)
            else:
                self._log.write("warning", "worker_replaced", reason=reason)
        if task and worker.answers:
            self._workers[worker] = None
            task.customer.deliver(worker.answers.popleft())

    def _staff(self) -> None:
        now = time.monotonic()
        slow = sum(now - task.begun > LONG_SECONDS for task in self._workers.values() if task)
        wanted = self._size + min(slow, MOST_SPARE)
        idle = [worker for worker, task in self._workers.items() if task is None]
        while idle and len(self._workers) > wanted:
            self._dismiss(idle.pop())
        while self._sample and len(self._workers) < (wanted if self._waiting and not idle else self._size):
            with self._unfavoured():
                self._workers[Worker(self._sample, lambda: self._agenda.post(self.tend))] = None

    def _employ(self, worker: Worker) -> None:
        while self._waiting:
            customer = max(self._waiting, key=lambda each: each.claim())
            try:
                job = customer.job()
            finally:
                del self._waiting[customer]
            if job:
                self._workers[worker] = _Task(customer, time.monotonic())
                worker.submit(*job)
                if worker.answers:  # It could not be sent.
                    self._agenda.tasks.append(self.tend)
                return

    def _dismiss(self, worker: Worker) -> None:
        del self._workers[worker]
        self._past_restarts += worker.restarts
        worker.dismiss()
