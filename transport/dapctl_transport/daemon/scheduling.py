"""CPU affinity and real-time priority."""

import os

from dapctl.config.service import ServiceConfig
from dapctl_transport.daemon.log import Log


def favour_this_thread(service: ServiceConfig, log: Log) -> None:
    """Threads started later inherit both, as ZeroMQ's should. Those of the worker, disk and log must exist by now."""
    if service.cpus is not None:
        try:
            os.sched_setaffinity(0, service.cpus)
        except (OSError, AttributeError) as error:
            log.write("warning", "cpus_ignored", reason=f"the loop cannot be pinned to {service.cpus}: {error}")
    if service.priority is not None:
        try:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(service.priority))
        except (OSError, AttributeError) as error:
            reason = f"real-time priority needs Linux, and CAP_SYS_NICE or an rtprio limit: {error}"
            log.write("warning", "priority_ignored", reason=reason)
