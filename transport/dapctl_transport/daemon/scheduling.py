"""What the daemon asks of the system: CPU affinity, real-time priority, and enough open files."""

import contextlib
import os
import resource
from collections.abc import Iterator, Sequence

from dapctl.config.service import ServiceConfig
from dapctl_transport.daemon.log import Log

_FILES_A_LOOP, _FILES_AN_ENDPOINT, _OTHER_FILES = 3, 3, 64
"""A loop has its lock, its journal and its client's connection."""
_MOST_FILES = 1 << 16


class Favour:
    """For the serving thread. Threads that it starts inherit both settings, as only ZeroMQ's should."""

    def __init__(self) -> None:
        self._cpus: list[int] | None = None
        self._priority: int | None = None
        self._usual_cpus: set[int] = set()

    def take(self, services: Sequence[ServiceConfig], log: Log) -> None:
        """Of several loops, the first that has a setting decides."""
        cpus = [service.cpus for service in services if service.cpus]
        priorities = [service.priority for service in services if service.priority]
        for key, values in ("cpus", cpus), ("priority", priorities):
            if any(value != values[0] for value in values):
                log.write("warning", f"{key}_ignored", reason=f"the loops differ in service.{key}; {values[0]} holds")
        if cpus:
            try:
                self._usual_cpus = os.sched_getaffinity(0)
                os.sched_setaffinity(0, cpus[0])
                self._cpus = cpus[0]
            except (OSError, AttributeError) as error:
                log.write("warning", "cpus_ignored", reason=f"the loop cannot be pinned to {cpus[0]}: {error}")
        if priorities:
            try:
                os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priorities[0]))
                self._priority = priorities[0]
            except (OSError, AttributeError) as error:
                reason = f"real-time priority needs Linux, and CAP_SYS_NICE or an rtprio limit: {error}"
                log.write("warning", "priority_ignored", reason=reason)

    @contextlib.contextmanager
    def suspended(self) -> Iterator[None]:
        """For starting a thread that must have neither."""
        with contextlib.ExitStack() as restore:
            if self._cpus:
                os.sched_setaffinity(0, self._usual_cpus)
                restore.callback(os.sched_setaffinity, 0, self._cpus)
            if self._priority:
                os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
                restore.callback(os.sched_setscheduler, 0, os.SCHED_FIFO, os.sched_param(self._priority))
            yield


def reserve_files(loops: int, endpoints: int) -> None:
    """Raises OSError if the process may not open as many as these need."""
    needed = _FILES_A_LOOP * loops + _FILES_AN_ENDPOINT * endpoints + _OTHER_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in _MOST_FILES if hard == resource.RLIM_INFINITY else min(hard, _MOST_FILES), needed:
        with contextlib.suppress(ValueError, OSError):
            if soft != resource.RLIM_INFINITY and soft < wanted:
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                soft = wanted
    if soft != resource.RLIM_INFINITY and soft < needed and loops > 1:
        raise OSError(
            f"{loops:,} loops need {needed:,} open files, and the limit is {soft:,}; "
            "raise it with `ulimit -n` or LimitNOFILE, or serve fewer loops"
        )
