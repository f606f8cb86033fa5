"""An answer is a re-solve's outcome as bytes. The pipe and the journal carry it as it is."""

from dapctl import codec
from dapctl.loop.learner import Job, Outcome, run_job
from dapctl.worker.blas import one_thread


def solve(job: Job) -> bytes:
    """Inline plans pass through the codec too: the memory layout of an array changes the last bits of its products."""
    with one_thread():
        outcome = run_job(job)
    try:
        return codec.pack(vars(outcome))
    except (TypeError, KeyError, OverflowError) as error:
        return failure(f"the plan is not plain data: {error}")


def failure(reason: str) -> bytes:
    return codec.pack(vars(Outcome(error=reason)))


def read_answer(answer: bytes) -> Outcome:
    return Outcome(**codec.unpack(answer))
