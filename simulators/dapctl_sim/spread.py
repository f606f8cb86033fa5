"""Independent runs, spread over local processes or a Dask cluster. The results are the same either way."""

import multiprocessing
import signal
from collections.abc import Callable, Generator, Sequence
from concurrent import futures
from contextlib import closing
from dataclasses import dataclass
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from dapctl.errors import ConfigError

T = TypeVar("T")

_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Workers:
    """`jobs` local processes (1 is this one), or the Dask scheduler at `cluster`."""

    jobs: int = 1
    cluster: str | None = None

    def map(self, tasks: Sequence[Callable[[], T]], done: Callable[[], object] = lambda: None) -> list[T]:
        """The result of each picklable task, in order. `done` is called as each ends. An error ends them all."""
        if self.cluster:
            ended = _on_cluster(tasks, self.cluster)
        elif self.jobs > 1 and len(tasks) > 1:
            ended = _in_processes(tasks, min(self.jobs, len(tasks)))
        else:
            ended = ((index, _run(task)) for index, task in enumerate(tasks))
        results: dict[int, T] = {}
        with closing(ended):
            for index, result in ended:
                results[index] = result
                done()
        return [results[index] for index in range(len(tasks))]


def _run(task: Callable[[], T]) -> T:
    # Threads would change the order of BLAS's sums, and so the last digits.
    with threadpool_limits(1):
        return task()


def _in_processes(tasks: Sequence[Callable[[], T]], jobs: int) -> Generator[tuple[int, T], None, None]:
    others = set(multiprocessing.active_children())
    # Ctrl-C is this process's to handle: it ends its workers below.
    ignore = (signal.SIGINT, signal.SIG_IGN)
    with futures.ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), signal.signal, ignore) as pool:
        try:
            places = {pool.submit(_run, task): index for index, task in enumerate(tasks)}
            for future in futures.as_completed(places):
                yield places[future], future.result()
        except BaseException as error:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            if isinstance(error, futures.BrokenExecutor):
                raise ChildProcessError("a worker process died, perhaps short of memory; try fewer --jobs") from None
            raise


def _on_cluster(tasks: Sequence[Callable[[], T]], address: str) -> Generator[tuple[int, T], None, None]:
    try:
        import distributed
    except ImportError:
        raise ConfigError("--cluster needs Dask; in dapctl's folder, run: pip install '.[dask]'") from None
    dask: Any = distributed
    try:
        client = dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise ConfigError(f"--cluster: {error}; expected an address such as tcp://127.0.0.1:8786") from None
    except OSError:
        raise ConnectionError(f"no Dask scheduler answered at {address} within {_CONNECT_SECONDS} s") from None
    with client:
        places = {client.submit(_run, task, pure=False): index for index, task in enumerate(tasks)}
        for future in dask.as_completed(places, loop=client.loop):
            yield places[future], future.result()
