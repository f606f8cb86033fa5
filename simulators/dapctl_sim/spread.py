"""Independent runs, spread over local processes or a Dask cluster. The results are the same either way."""

import logging
import multiprocessing
import os
import signal
import threading
import uuid
from collections.abc import Callable, Generator, Sequence
from concurrent import futures
from contextlib import closing, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

import psutil
from threadpoolctl import threadpool_limits

from dapctl.errors import ConfigError, quoted

T = TypeVar("T")

_CONNECT_SECONDS = 10
_UNWIND_SECONDS = 3.0
_CALLED_OFF: ContextVar[Callable[[], bool]] = ContextVar("called_off", default=lambda: False)


@dataclass(frozen=True)
class Workers:
    """`jobs` local processes (1 is this one), or the Dask scheduler at `cluster`."""

    jobs: int = 1
    cluster: str | None = None

    def run_here(self, tasks: int) -> bool:
        """Whether so many tasks would run in this process."""
        return not self.cluster and min(self.jobs, tasks) <= 1

    def map(self, tasks: Sequence[Callable[[], T]], done: Callable[[], object] = lambda: None) -> list[T]:
        """The result of each picklable task, in order. `done` is called as each ends. An error ends them all."""
        if self.cluster:
            ended = _on_cluster(tasks, self.cluster)
        elif not self.run_here(len(tasks)):
            ended = _in_processes(tasks, min(self.jobs, len(tasks)))
        else:
            ended = ((index, _run(task)) for index, task in enumerate(tasks))
        results: dict[int, T] = {}
        with closing(ended):
            for index, result in ended:
                results[index] = result
                done()
        return [results[index] for index in range(len(tasks))]


def called_off() -> bool:
    """For a long task to ask now and then: nothing can interrupt it on a cluster, when its caller has gone."""
    return _CALLED_OFF.get()()


def _run(task: Callable[[], T]) -> T:
    # Tasks provoke the controller's warnings on purpose; they would bury the results.
    log = logging.getLogger("dapctl")
    log.addHandler(handler := logging.NullHandler())
    try:
        with threadpool_limits(1):  # Threads would change the order of BLAS's sums, and so the last digits.
            return task()
    finally:
        log.removeHandler(handler)


def _run_in_process(task: Callable[[], T]) -> T:
    """SIGTERM unwinds the task, so that it can stop its own processes and remove its files."""
    signal.signal(signal.SIGTERM, _unwind)
    try:
        return _run(task)
    except SystemExit:
        _end_with_children()  # The pool would catch it, and go on to the next task.


def _unwind(number: int, _: object) -> None:
    signal.signal(number, lambda *_: None)  # The pool sends another, which must not cut the unwinding short.
    # The exception is lost if it strikes in a finaliser, or in a callback from C.
    timer = threading.Timer(_UNWIND_SECONDS, _end_with_children)
    timer.daemon = True
    timer.start()
    raise SystemExit


def _end_with_children() -> NoReturn:
    for child in psutil.Process().children():
        with suppress(psutil.NoSuchProcess):
            child.kill()
    os._exit(1)


def _run_on_cluster(task: Callable[[], T], stop: Any) -> T:
    token = _CALLED_OFF.set(stop.is_set)
    try:
        return _run(task)
    finally:
        _CALLED_OFF.reset(token)


def _in_processes(tasks: Sequence[Callable[[], T]], jobs: int) -> Generator[tuple[int, T], None, None]:
    others = set(multiprocessing.active_children())
    # Ctrl-C is this process's to handle: it ends its workers below.
    ignore = (signal.SIGINT, signal.SIG_IGN)
    with futures.ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), signal.signal, ignore) as pool:
        try:
            places = {pool.submit(_run_in_process, task): index for index, task in enumerate(tasks)}
            pool.submit(int)  # The pool watches only the workers that it had when it was last woken.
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
        dask.comm.get_address_host_port(address)  # A client that fails on this hangs when the interpreter exits.
        client = dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, NotImplementedError):
        raise ConfigError(f"--cluster is {quoted(address)}; expected an address such as tcp://127.0.0.1:8786") from None
    except OSError:
        raise ConnectionError(f"no Dask scheduler answered at {address} within {_CONNECT_SECONDS} s") from None
    with client:
        stop = dask.Event(f"dapctl-stop-{uuid.uuid4().hex}", client)
        places = {client.submit(_run_on_cluster, task, stop, pure=False): index for index, task in enumerate(tasks)}
        try:
            for future in dask.as_completed(places, loop=client.loop):
                yield places[future], future.result()
        except BaseException:
            stop.set()
            raise
