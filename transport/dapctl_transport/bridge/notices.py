"""The bridge's log: each kind of trouble when it starts and when it ends, never once a tick."""

import math
import time
from collections import Counter
from collections.abc import Mapping

from dapctl_transport.daemon.log import Log

REPEAT_SECONDS = 10.0


class _Log(Log):
    def record(self, event: str, /, **fields: object) -> None:
        """A result rather than news, so none is left out."""
        self._queue(self._render.info(event, **fields))


class Notices:
    def __init__(self, loop: str | None = None) -> None:
        """In a bridge of several loops, each line names its `loop`."""
        self._log = _Log() if loop is None else _Log().about(loop)
        self.faults: dict[str, str] = {}
        """The troubles that last, each with its latest reason."""
        self.counts: Counter[str] = Counter()
        self._logged: dict[str, float] = {}
        self._open: set[str] = set()

    def tell(self, name: str, **fields: object) -> None:
        self._write("info", name, **fields)

    def record(self, name: str, fields: Mapping[str, object]) -> None:
        self._log.record(name, **fields)

    def routine(self, name: str, reason: object) -> None:
        """What does no harm and may happen at every tick is logged the 1st, 10th, 100th time and so on."""
        self.counts[name] += 1
        if str(self.counts[name]).rstrip("0") == "1":
            self.tell(name, reason=str(reason), count=self.counts[name])

    def trouble(self, name: str, reason: object) -> None:
        self.counts[name] += 1
        self.faults[name] = str(reason)
        if (now := time.monotonic()) - self._logged.get(name, -math.inf) >= REPEAT_SECONDS:
            self._logged[name] = now
            self._open.add(name)
            self._write("warning", name, reason=str(reason), count=self.counts[name])

    def failure(self, reason: object) -> None:
        self._write("error", "not_running", reason=str(reason))

    def over(self, *names: str) -> None:
        for name in names:
            self.faults.pop(name, None)
        for name in self._open.intersection(names):
            self._open.remove(name)
            self.tell("recovered", after=name)

    def close(self) -> None:
        self._log.close()

    def _write(self, level: str, name: str, **fields: object) -> None:
        self._log.tend()
        self._log.write(level, name, **fields)
