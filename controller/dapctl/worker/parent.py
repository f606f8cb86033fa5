"""The parent's side of the worker process: hand over jobs, and replace the process when it dies or hangs."""

import contextlib
import os
import queue
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable

import cloudpickle
import psutil

from dapctl import codec
from dapctl.checkpoint import stored_config
from dapctl.config import Config
from dapctl.loop.learner import Job
from dapctl.worker import pipe
from dapctl.worker.answers import failure
from dapctl.worker.blas import ONE_THREAD_ENVIRONMENT

STALL_SECONDS = 5.0
"""A worker that holds a job, and for this long neither computes nor waits for a processor, is hung."""

_PATROL_SECONDS = 0.5
_START_SECONDS = 120.0


class Worker:
    """Runs one job at a time. Only `close` waits: a thread moves the bytes, and calls `wake` when there is news."""

    def __init__(self, config: Config, wake: Callable[[], object] = lambda: None) -> None:
        self.answers: deque[bytes] = deque()
        """Exactly one arrives for each job."""
        self.replaced: deque[str] = deque(maxlen=16)
        """Why processes were replaced. The owner empties it."""
        self.restarts = 0
        self.started = threading.Event()
        """The first process is warm, or has failed to start."""
        self._greeting = codec.pack(stored_config(config))
        self._timeout = config.service.solve_timeout
        self._wake = wake
        self._jobs: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._process: subprocess.Popen[bytes] | None = None
        self._deadline: float | None = None
        self._verdict: str | None = None
        self._closed = threading.Event()
        self._courier = threading.Thread(target=self._carry, name="dapctl-worker", daemon=True)
        self._courier.start()
        threading.Thread(target=self._patrol, name="dapctl-watchdog", daemon=True).start()

    @property
    def pid(self) -> int | None:
        process = self._process
        return process.pid if process else None

    def submit(self, job: Job, timeout: float | None = None) -> None:
        """`timeout` replaces the configuration's `solve_timeout`."""
        self._timeout = timeout or self._timeout
        try:
            self._jobs.put(cloudpickle.dumps(job))
        except Exception as error:  # A user's cost may hold anything.
            self.answers.append(failure(f"the cost cannot be sent to the worker: {error}"))

    def dismiss(self) -> None:
        """`close`, without the wait."""
        self._closed.set()
        self._jobs.put(None)
        if process := self._process:
            process.kill()

    def close(self) -> None:
        self.dismiss()
        while self._courier.is_alive():  # It may be starting a process just now.
            if process := self._process:
                process.kill()
            self._courier.join(0.05)

    def _carry(self) -> None:
        """Linux ends the child with the thread that started it, so this one thread starts them all."""
        job, tries = None, 0
        while not self._closed.is_set():
            warm = False
            try:
                self._spawn()
                self._exchange(self._greeting, _START_SECONDS)
                warm = True
                self.started.set()
                self._wake()
                while job := job or self._next_job():
                    self.answers.append(self._exchange(job, self._timeout))
                    job, tries = None, 0
                    self._wake()
            except (OSError, EOFError) as error:
                reason = self._reap() or f"the worker did not start: {error}"
                if self._closed.is_set():
                    return
                # A job gets a second try, so that a killed worker does not change a lockstep run.
                job = job or self._waiting_job()
                tries += job is not None
                if tries > 1:
                    self.answers.append(failure(reason))
                    job, tries = None, 0
                self.replaced.append(reason)
                self.restarts += 1
                self.started.set()
                self._wake()
                self._closed.wait(0 if warm else 1)
        self._reap()

    def _spawn(self) -> None:
        """A fresh interpreter: multiprocessing would run the user's main module again."""
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "dapctl.worker", str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **ONE_THREAD_ENVIRONMENT, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            process_group=0 if os.name == "posix" else None,  # Out of reach of the terminal's Ctrl-C.
        )

    def _exchange(self, message: bytes, seconds: float) -> bytes:
        process = self._process
        assert process is not None
        assert process.stdin is not None
        assert process.stdout is not None
        self._deadline = time.monotonic() + seconds
        try:
            pipe.send(process.stdin, message)
            return pipe.receive(process.stdout)
        finally:
            self._deadline = None

    def _next_job(self) -> bytes | None:
        while self._process and self._process.poll() is None:
            with contextlib.suppress(queue.Empty):
                return self._jobs.get(timeout=_PATROL_SECONDS)
        raise EOFError

    def _waiting_job(self) -> bytes | None:
        return None if self._jobs.empty() else self._jobs.get()

    def _reap(self) -> str | None:
        """End the process, if there is one, and say what became of it."""
        process, self._process = self._process, None
        if process is None:
            return None
        with contextlib.suppress(OSError), process:
            process.kill()
        status, verdict, self._verdict = process.wait(), self._verdict, None
        return verdict or f"the worker died {f'of signal {-status}' if status < 0 else f'with status {status}'}"

    def _patrol(self) -> None:
        """Kill a hung process. That breaks the pipe, on which the courier is waiting."""
        used, stalled = 0.0, 0.0
        while not self._closed.wait(_PATROL_SECONDS):
            process, deadline = self._process, self._deadline
            if process is None or deadline is None:
                stalled = 0.0
                continue
            with contextlib.suppress(psutil.Error):
                seen = psutil.Process(process.pid)
                before, used = used, sum(seen.cpu_times()[:2])
                busy = abs(used - before) > 0.02 or seen.status() in (psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP)
                stalled = 0.0 if busy else stalled + _PATROL_SECONDS
            if stalled >= STALL_SECONDS or time.monotonic() > deadline:
                late = f"the worker passed solve_timeout, {self._timeout:g} s"
                self._verdict, stalled = "the worker hung" if stalled >= STALL_SECONDS else late, 0.0
                process.kill()
