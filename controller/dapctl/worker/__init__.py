"""Where re-solves run: inline, or in a process of their own. Both give the same bytes."""

from dapctl.worker.answers import read_answer, solve
from dapctl.worker.blas import one_thread
from dapctl.worker.parent import Worker

__all__ = ["Worker", "one_thread", "read_answer", "solve"]
