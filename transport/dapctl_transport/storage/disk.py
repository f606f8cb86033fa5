"""The few threads that touch the disk for all of a daemon's loops."""

import itertools
import queue
import threading
from collections.abc import Callable

THREADS = 4
"""Most of their time is spent waiting for a sync."""


class Disk:
    def __init__(self, threads: int = THREADS) -> None:
        self._tasks: queue.PriorityQueue[tuple[bool, int, Callable[[], None]]] = queue.PriorityQueue()
        self._numbers = itertools.count()
        for _ in range(threads):
            threading.Thread(target=self._work, name="dapctl-disk", daemon=True).start()

    def submit(self, task: Callable[[], None], *, when_idle: bool = False) -> None:
        self._tasks.put((when_idle, next(self._numbers), task))

    def _work(self) -> None:
        while True:
            self._tasks.get()[2]()
