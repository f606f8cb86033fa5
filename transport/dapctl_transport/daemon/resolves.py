"""A loop's re-solves: jobs go to the pool, and its answers to the engine and the journal."""

import math
import time
from collections import deque
from collections.abc import Callable

from dapctl.arrays import Tree
from dapctl.loop.engine import Engine
from dapctl.loop.learner import Job
from dapctl.worker import read_answer
from dapctl_transport.daemon.log import Log
from dapctl_transport.daemon.recorder import Recorder

_NEED = {"fallback": 10.0, "probing": 10.0, "auto": 1.0, "manual": 1.0}
_NEED_OF_A_FIRST_POLICY = 30.0
_SHORTEST_SECONDS = 0.05


class Resolves:
    """In lockstep, a tick calls `submit` and `conclude` itself. `ask` asks the pool for a worker."""

    def __init__(
        self, engine: Engine, ask: Callable[[], None], workers: Callable[[], Tree], recorder: Recorder, log: Log
    ) -> None:
        self._engine, self._ask, self._workers, self._recorder, self._log = engine, ask, workers, recorder, log
        self._lockstep = engine.config.service.lockstep
        self._seconds: deque[float] = deque(maxlen=20)
        self._job: Job | None = None
        self._asked: float | None = None
        self._begun = self._took = 0.0
        self._abandoned = False
        """An answer is still to come, to a job of an engine that a reload has replaced."""

    def tend(self) -> None:
        """Between ticks, in real time: get in line if a re-solve is due. Many reloads must not queue many jobs."""
        if self._asked is None and self._engine.due and not (self._lockstep or self._abandoned):
            self._asked = time.monotonic()
            self._ask()

    def submit(self) -> None:
        self._job = self._engine.job()
        self._ask()

    def claim(self) -> float:
        """Need times wait, over the length of its last job: so none waits for ever, and a slow one waits longest."""
        engine = self._engine
        if self._asked is None:
            return math.inf  # A tick waits for it.
        need = _NEED[engine.mode] if engine.policy else _NEED_OF_A_FIRST_POLICY
        return need * (time.monotonic() - self._asked) / max(self._took, _SHORTEST_SECONDS)

    def take_job(self) -> Job | None:
        job, self._job, self._asked, self._begun = self._job, None, None, time.monotonic()
        if not self._lockstep and self._engine.due:
            self._recorder.event("job")
            return self._engine.job()
        return job

    def adopt(self, answer: bytes) -> None:
        """Between ticks, in real time."""
        self._took = time.monotonic() - self._begun
        if self._abandoned:
            self._abandoned = False
        else:
            self.conclude(answer)
            self._recorder.engine_events()
        self.tend()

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
        self._abandoned |= self._engine.solving
        self._engine = engine

    def status(self) -> Tree:
        return {"solve_seconds": list(self._seconds), **self._workers()}
