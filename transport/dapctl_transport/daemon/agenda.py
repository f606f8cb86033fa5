"""What the daemon's one serving thread has to do: steps first, and all else in short tasks that take turns."""

import contextlib
import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from functools import partial
from time import perf_counter
from typing import TypeVar

T = TypeVar("T")
Task = Callable[[], object]

_SLICE_SECONDS = 1e-3
_LULL_SECONDS = 2e-3
_PATIENCE_SECONDS = 0.05


class StoppedError(Exception):
    """The daemon is stopping, and will do nothing more for another thread."""


class Agenda:
    """Other threads may use `post`, `call`, `result` and `give_way`."""

    def __init__(self) -> None:
        self.steps: deque[Task] = deque()
        self.tasks: deque[Task] = deque()
        self.stepped = 0.0
        """When a step was last answered, by `perf_counter`."""
        self.stopped = False
        self.bell, self.bell_push = os.pipe()
        """A byte in this pipe ends the serving thread's wait."""
        os.set_blocking(self.bell, False)
        os.set_blocking(self.bell_push, False)
        self._insist_until = 0.0

    def post(self, task: Task) -> None:
        self.tasks.append(task)
        with contextlib.suppress(BlockingIOError):
            os.write(self.bell_push, b"\0")

    def call(self, function: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        self.post(partial(fulfil, future, function))
        return future

    def result(self, future: Future[T], seconds: float = float("inf")) -> T:
        """Raises what the task raised, or StoppedError, or TimeoutError."""
        give_up = time.monotonic() + seconds
        while True:
            stopped = self.stopped
            with contextlib.suppress(TimeoutError):
                future.exception(0.05)
                break
            if stopped:
                raise StoppedError
            if time.monotonic() > give_up:
                raise TimeoutError
        return future.result()

    def spread(self, work: Iterator[object]) -> None:
        """Go through long work a slice at a time. It yields wherever it may be interrupted."""
        end = perf_counter() + _SLICE_SECONDS
        for _ in work:
            if perf_counter() > end:
                self.tasks.append(partial(self.spread, work))
                return

    def give_way(self) -> None:
        """Wait for a lull in the steps, as they would have to share the interpreter. Raises StoppedError.

        Where there is none, the caller waits and works by turns.
        """
        if (start := perf_counter()) > self._insist_until:
            while (now := perf_counter()) < self.stepped + _LULL_SECONDS:
                if now > start + _PATIENCE_SECONDS:
                    self._insist_until = now + _PATIENCE_SECONDS
                    break
                time.sleep(_LULL_SECONDS)
        if self.stopped:
            raise StoppedError


def fulfil(future: Future[T], function: Callable[[], T]) -> None:
    try:
        future.set_result(function())
    except Exception as error:
        future.set_exception(error)
