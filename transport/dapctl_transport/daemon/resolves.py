"""The re-solves of a daemon: jobs go to the worker, and its answers to the engine and the journal."""

from collections import deque

from dapctl.arrays import Tree
from dapctl.loop.engine import Engine
from dapctl.worker import Worker, read_answer
from dapctl_transport.daemon.log import Log
from dapctl_transport.daemon.recorder import Recorder


class Resolves:
    """In lockstep, a tick calls `submit` and `conclude` itself. In real time, `tend` does so between ticks."""

    def __init__(self, engine: Engine, worker: Worker, recorder: Recorder, log: Log) -> None:
        self._engine, self._worker, self._recorder, self._log = engine, worker, recorder, log
        self._lockstep = engine.config.service.lockstep
        self._seconds: deque[float] = deque(maxlen=20)
        self._abandoned = 0
        """Answers still to come, to jobs of an engine that a reload has replaced."""

    def tend(self) -> None:
        """Between requests: hear the worker's news and, in real time, adopt its answer and give it the next job."""
        worker = self._worker
        while worker.replaced:
            self._recorder.note("warning", "worker_replaced", reason=worker.replaced.popleft())
        if self._lockstep:
            return
        while self._abandoned and worker.answers:
            self._abandoned -= 1
            worker.answers.popleft()
        if worker.answers:
            self.conclude(worker.answers.popleft())
            self._recorder.engine_events()
        if self._engine.due and not self._abandoned:  # Many reloads must not queue many jobs.
            self._recorder.event("job")
            self.submit()

    def submit(self) -> None:
        self._worker.submit(self._engine.job())

    def conclude(self, answer: bytes) -> None:
        engine, outcome = self._engine, read_answer(answer)
        self._recorder.event("answer", answer=answer, inside=self._lockstep)
        self._seconds.append(outcome.seconds)
        before = engine.policy
        engine.conclude(outcome)
        if engine.policy != before:
            self._log.write("info", "policy", policy=engine.policy, seconds=round(outcome.seconds, 4))
            self._recorder.event("policy", policy=engine.policy, seconds=outcome.seconds, report=engine.report)
            if engine.cost is None:
                self._recorder.monitor.assume(engine.model())

    def switch_to(self, engine: Engine) -> None:
        """An engine with another configuration. The answer to a job of the last one will be dropped."""
        self._abandoned += self._engine.solving
        self._engine = engine

    def status(self) -> Tree:
        worker = self._worker
        return {"solve_seconds": list(self._seconds), "worker_pid": worker.pid, "worker_restarts": worker.restarts}
