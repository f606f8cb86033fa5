"""Writes one loop's state folder, in the disk's threads, so that the loop never waits for it."""

import contextlib
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import IO

from dapctl.checkpoint import write_atomically
from dapctl_transport.storage.disk import Disk
from dapctl_transport.storage.folder import StateFolder
from dapctl_transport.storage.mark import Mark, write_mark
from dapctl_transport.storage.segment import segment_path

MAX_QUEUED_BYTES = 64 << 20
SEGMENTS = 8
"""A segment takes at most this share of the journal's allowance."""

_SYNC_SECONDS = 1.0


class Writer:
    """A segment never has a hole: once a block is lost, so are the next ones, until `begin` succeeds."""

    def __init__(self, folder: StateFolder, disk: Disk) -> None:
        self._error: str | None = None
        self._folder, self._disk = folder, disk
        self.allowance = folder.config.service.journal_mb * 1e6
        """The journal's size, in bytes."""
        self._commands = self._settled = 0
        """How many were given to `commit`, and how many of those the thread has come to."""
        self._manual = self._missed = False
        self._mark: Mark | None = None
        self._tasks: deque[tuple[Callable[[], object], int]] = deque()
        """The first is being done, or has its place in the disk's queue."""
        self._queued = self._done = self._appended = 0  # Bytes. Each has one thread that changes it.
        self._overflowed = False
        self._file: IO[bytes] | None = None
        self._synced = 0.0
        self._sync_due = False
        self._listing, self._writing, self._closed = threading.Lock(), threading.Lock(), threading.Event()

    @property
    def full(self) -> bool:
        """It is time for a new segment."""
        return self._appended > self.allowance / SEGMENTS

    @property
    def fault(self) -> str | None:
        """Why steps are not reaching the disk."""
        return "the disk is too slow" if self._overflowed else self._error

    @property
    def stored(self) -> bool | None:
        """Whether every command so far is on the disk; None while that is open."""
        if self._settled < self._commands:
            return False if self.fault else None
        return not self._missed

    def commit(self, *, manual: bool, recorded: bool) -> None:
        """After the block that holds an operator's command, if one was `recorded`. `manual` is the mode it left."""
        self._commands += 1
        self._list(partial(self._commit, self._commands, manual, recorded and not self._overflowed))

    def begin(self, header: bytes, checkpoint: bytes, *, manual: bool) -> None:
        self._overflowed, self._appended = False, 0
        task = partial(self._begin, next(self._folder.numbers), header, checkpoint, manual)
        self._put(task, len(header) + len(checkpoint))

    def append(self, block: bytes) -> None:
        self._appended += len(block)
        self._put(partial(self._append, block), len(block))

    def close(self, checkpoint: bytes | None) -> None:
        """Add a last checkpoint to the queue."""
        if checkpoint is not None:
            self._overflowed = False
            self._list(partial(self._store, next(self._folder.numbers), checkpoint))
        self._list(self._close_segment)
        self._list(self._closed.set)

    def wait(self, seconds: float) -> None:
        """After `close`, until all is written. If that takes longer, there is a `fault`."""
        self._overflowed |= not self._closed.wait(max(seconds, 0))

    def _put(self, task: Callable[[], object], size: int) -> None:
        self._overflowed |= self._queued - self._done > MAX_QUEUED_BYTES
        if not self._overflowed:
            self._queued += size
            self._list(task, size)

    def _list(self, task: Callable[[], object], size: int = 0) -> None:
        with self._listing:
            self._tasks.append((task, size))
            if len(self._tasks) == 1:
                self._disk.submit(self._work)

    def _work(self) -> None:
        """One task, so that the loops take turns."""
        task, size = self._tasks[0]
        self._attempt(task)
        self._done += size
        with self._listing:
            self._tasks.popleft()
            if self._tasks:
                self._disk.submit(self._work)

    def _attempt(self, task: Callable[[], object]) -> None:
        with self._writing:
            try:
                task()
            except Exception as error:  # The thread serves other loops too.
                self._error = f"{self._folder.path} cannot be written: {getattr(error, 'strerror', None) or error}"
                self._close_segment()
            if not self._closed.is_set():
                self._update_mark()

    def _update_mark(self) -> None:
        sound = Mark.MANUAL if self._manual else Mark.BEHIND if self.fault else Mark.AUTO
        mark = Mark.UNSTORED if self._missed else sound
        if mark != self._mark and write_mark(self._folder.path, mark):
            self._mark = mark

    def _commit(self, number: int, manual: bool, recorded: bool) -> None:
        self._manual, self._missed = manual, True
        try:
            if recorded and self._file:
                if number == self._commands:  # Otherwise a later one waits, and one sync does for both.
                    os.fsync(self._file.fileno())
                self._missed = False
        finally:
            self._update_mark()
            self._settled = number

    def _begin(self, number: int, header: bytes, checkpoint: bytes, manual: bool) -> None:
        self._manual = manual
        self._close_segment()
        # Room is made first, for this segment and for the block by which it usually overshoots.
        self._folder.trim_journal(self.allowance * (1 - 2 / SEGMENTS) - len(header))
        path = segment_path(self._folder.path, number)
        write_atomically(path, header)
        self._file = path.open("ab")
        self._store(number, checkpoint)

    def _append(self, block: bytes) -> None:
        if self._file:
            if self._file.tell() + len(block) > 2 * self.allowance / SEGMENTS:  # A block with many re-solves.
                self._folder.trim_journal(self.allowance - len(block))
            self._file.write(block)
            self._file.flush()  # From here on it survives the end of the process; after the sync, a power cut.
            if not self._sync_due and time.monotonic() - self._synced > _SYNC_SECONDS:
                self._sync_due = True
                self._disk.submit(partial(self._attempt, self._sync), when_idle=True)

    def _sync(self) -> None:
        self._sync_due = False
        if self._file:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def _store(self, number: int, checkpoint: bytes) -> None:
        self._folder.store(number, checkpoint)
        self._error, self._missed = None, False

    def _close_segment(self) -> None:
        file, self._file = self._file, None
        if file:
            with contextlib.suppress(OSError):
                file.close()
