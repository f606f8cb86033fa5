"""BLAS on one thread: its idle threads spin beside the loop, and its sums depend on their number."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController

ONE_THREAD_ENVIRONMENT = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "RAYON_NUM_THREADS"), "1"
)


def one_thread() -> AbstractContextManager[object]:
    """Cap the thread pools for the length of a `with` block."""
    limit: AbstractContextManager[object] = _pools().limit(limits=1)
    return limit


@cache
def _pools() -> ThreadpoolController:
    """The search for loaded libraries takes milliseconds, so it is made once."""
    import scipy.linalg  # noqa: F401 (it brings a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController()
