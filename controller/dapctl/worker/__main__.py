"""The worker process. It reads a configuration, then jobs, from its parent on standard input, and answers each."""

import contextlib
import ctypes
import os
import pickle
import signal
import sys
import threading
import time

from dapctl import codec
from dapctl.config import load_config
from dapctl.profiles import make_learner
from dapctl.worker import one_thread, pipe, solve
from dapctl.worker.priority import give_way

_PR_SET_PDEATHSIG = 1


def main(parent: int) -> None:
    _die_with(parent)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    jobs, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # A user's cost may print, and that must not land among the answers.

    # Load what the profile needs now, so that the first job is as quick as any.
    config = load_config(codec.unpack(pipe.receive(jobs)))
    with one_thread():
        make_learner(config)
    if not config.service.lockstep:
        give_way()
    pipe.send(answers, b"")
    while True:
        pipe.send(answers, _answer(pipe.receive(jobs)))
        _give_back_memory()


def _answer(job: bytes) -> bytes:
    return solve(lambda: pickle.loads(job)())


def _give_back_memory() -> None:
    """glibc would keep whatever the largest re-solve so far has needed."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _die_with(parent: int) -> None:
    """Linux does it for us, even in the middle of a C call. Elsewhere a thread looks."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(0)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


if __name__ == "__main__":
    with contextlib.suppress(EOFError, BrokenPipeError):
        main(int(sys.argv[1]))
    os._exit(0)  # There is nothing to save, and no one to flush the pipe to.
