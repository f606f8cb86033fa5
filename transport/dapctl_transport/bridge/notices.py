"""The bridge's log: each kind of trouble when it starts and when it ends, never once a tick."""

import math
import time
from collections import Counter

from dapctl_transport.daemon.log import Log

REPEAT_SECONDS = 10.0


class Notices:
    def __init__(self) -> None:
        self._log = Log()
        self.counts: Counter[str] = Counter()
        self._logged: dict[str, float] = {}
        self._open: set[str] = set()

    def tell(self, name: str, **fields: object) -> None:
        self._write("info", name, **fields)

    def trouble(self, name: str, reason: object) -> None:
        self.counts[name] += 1
        if (now := time.monotonic()) - self._logged.get(name, -math.inf) >= REPEAT_SECONDS:
            self._logged[name] = now
            self._open.add(name)
            self._write("warning", name, reason=str(reason), count=self.counts[name])

    def over(self, *names: str) -> None:
        for name in self._open.intersection(names):
            self._open.remove(name)
            self.tell("recovered", after=name)

    def close(self) -> None:
        self._log.close()

    def _write(self, level: str, name: str, **fields: object) -> None:
        self._log.tend()
        self._log.write(level, name, **fields)
