"""The daemon's log. It never waits for its reader, and no event can flood it."""

import contextlib
import copy
import os
import queue
import threading
import time
import traceback
from collections import Counter
from typing import Any, Self

import structlog

BURST = 5
WINDOW_SECONDS = 10.0
"""Each event is written at most BURST times a window. A last line then says how many were left out."""

_MAX_LINES = 10_000


class Log:
    """JSON lines, or text on a terminal."""

    def __init__(self, descriptor: int = 2) -> None:
        self._descriptor = descriptor
        self._lines: queue.Queue[str | None] = queue.Queue(_MAX_LINES)
        self._counts: Counter[str] = Counter()
        self._window_end = time.monotonic() + WINDOW_SECONDS
        renderer: structlog.typing.Processor = structlog.processors.JSONRenderer()
        if os.isatty(descriptor):
            renderer = structlog.dev.ConsoleRenderer(pad_event_to=16, sort_keys=False, repr_native_str=True)
        stamp = structlog.processors.TimeStamper(fmt="iso")
        processors: list[structlog.typing.Processor] = [structlog.processors.add_log_level, stamp, renderer]
        self._render = structlog.wrap_logger(structlog.ReturnLogger(), processors=processors).bind()
        self._thread = threading.Thread(target=self._drain, name="dapctl-log", daemon=True)
        self._thread.start()

    def about(self, loop: str) -> Self:
        """The same log, for one loop of many. It has windows of its own, so one loop's flood silences no other."""
        log = copy.copy(self)
        log._render, log._counts = self._render.bind(loop=loop), Counter()
        return log

    def write(self, level: str, event: str, /, **fields: Any) -> bool:
        """False if the event has used up its window."""
        self._counts[event] += 1
        if self._counts[event] > BURST:
            return False
        self._queue(getattr(self._render, level)(event, **fields))
        return True

    def internal_error(self) -> None:
        """While an exception is being handled."""
        self.write("error", "internal_error", trace=traceback.format_exc())

    def tend(self) -> None:
        if time.monotonic() > self._window_end:
            self.end_window()

    def close(self) -> None:
        self.end_window()
        self._queue(None)
        self._thread.join(1.0)

    def end_window(self) -> None:
        counts, self._counts = dict(self._counts), Counter()
        if left_out := {event: count - BURST for event, count in counts.items() if count > BURST}:
            self._queue(self._render.info("left_out", counts=left_out))
        self._window_end = time.monotonic() + WINDOW_SECONDS

    def _queue(self, line: str | None) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(line)

    def _drain(self) -> None:
        """Not through sys.stderr: a thread that is stuck holding its lock would stop the interpreter's exit."""
        while (line := self._lines.get()) is not None:
            data = f"{line}\n".encode(errors="backslashreplace")
            with contextlib.suppress(OSError):
                while data:
                    data = data[os.write(self._descriptor, data) :]
