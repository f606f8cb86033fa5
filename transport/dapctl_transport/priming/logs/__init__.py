"""Logs as people save them, read into ticks: file → pages → a table → numbers and times → one row a tick."""

from dapctl_transport.priming.logs.errors import LogError
from dapctl_transport.priming.logs.form import LogFormat
from dapctl_transport.priming.logs.recording import Recording, read_log

__all__ = ["LogError", "LogFormat", "Recording", "read_log"]
