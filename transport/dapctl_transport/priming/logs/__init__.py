"""Logs as people save them, read into ticks: text → rows → named columns → numbers and times → one row a tick."""

from dapctl_transport.priming.logs.errors import LogError
from dapctl_transport.priming.logs.recording import LogFormat, Recording, read_log

__all__ = ["LogError", "LogFormat", "Recording", "read_log"]
