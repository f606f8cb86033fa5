"""The worker gives way to the loop, but is never starved by it or by anything else."""

import ctypes
import os
import platform
import struct
import sys

_NICENESS = 10
_SLICE_NANOSECONDS = 100_000_000
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}


def give_way() -> None:
    """Take a lower priority and, from Linux 6.12 on, the longest time slice.

    A thread that wakes waits out the running slice, whatever the priorities, unless its own slice is shorter.
    """
    if not hasattr(os, "nice"):
        return
    niceness = os.nice(_NICENESS)
    if sys.platform == "linux" and (number := _SCHED_SETATTR.get(platform.machine())):
        attributes = struct.pack("IIQiIQQQ", 48, os.SCHED_OTHER, 0, niceness, 0, _SLICE_NANOSECONDS, 0, 0)
        ctypes.CDLL(None).syscall(number, 0, attributes, 0)  # If it is refused, nothing changes.
