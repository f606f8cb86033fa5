"""The suite `fleet`: many loops in one daemon, in real time. All start knowing nothing, and all tick at once."""

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import msgpack
import numpy as np
import psutil
import zmq

from dapctl import Controller
from dapctl.arrays import Array, Tree
from dapctl_sim.bench.suite import Bench, Findings
from dapctl_sim.tables import Table
from dapctl_transport import NoReply
from dapctl_transport.daemon.launch import launch_site

STEPS = 480

_COMPARED = 6
_LONGEST_DELAY, _SETPOINT_TICKS = 6, 50
_TIMEOUT_MS = 120_000


class Site(NamedTuple):
    loops: int
    period: float
    share: float = 1.0
    """Of the steps."""


SITES = Site(100, 0.5), Site(1000, 5.0, 0.25)


def fleet(bench: Bench) -> Findings:
    tasks = [partial(measure, site, bench.steps or STEPS, bench.first_seed, bench.learning) for site in SITES]
    rows = bench.map("sites", tasks, timed=True)
    note = (
        "A scan lasts from a tick's first request to its last reply. Memory is the daemon's and its workers' together. "
        "Error is that of the last quarter, over that of an embedded controller, which waits for each re-solve."
    )
    return Findings({"sites": rows}, [Table("Many loops in one daemon", rows, note)])


def measure(site: Site, steps: int, seed: int, learning: Tree) -> Tree:
    ticks, names = max(round(steps * site.share), 4), [f"loop-{k}" for k in range(site.loops)]
    plant = {"states": 1, "inputs": 1, "period": site.period, "u_min": -1, "u_max": 1}
    config = {"plant": plant, "learning": learning}
    with ExitStack() as stack:
        folder, start = stack.enter_context(tempfile.TemporaryDirectory(prefix="dapctl-")), time.perf_counter()
        configs = {name: config | {"service": {"state_dir": f"state/{name}"}} for name in names}
        daemon = stack.enter_context(launch_site(configs, folder))
        row: Tree = {"loops": site.loops, "period s": site.period, "ticks": ticks}
        row["start s"] = time.perf_counter() - start
        scanner, process = _Scanner(daemon.endpoint, names, site.period, stack), psutil.Process(daemon.process.pid)
        before = _processor_seconds(process)
        errors = _errors(site.loops, ticks, seed, scanner.step)
        own, workers = (_processor_seconds(process) - before) / (site.loops * ticks)
        row |= {f"scan p{level} ms": 1e3 * np.percentile(scanner.seconds, level) for level in (50, 99)}
        row["MB"] = sum(_bytes(each) for each in (process, *process.children())) / 1e6
        row |= {"daemon CPU, ms a step": 1e3 * own, "workers' CPU, ms a step": 1e3 * workers}
        row |= {"threads": process.num_threads(), "open files": process.num_fds()}
        row["in auto"] = sum(status["mode"] == "auto" for status in scanner.scan([{"op": "status"}] * site.loops))
    embedded = [Controller.from_config(config) for _ in range(min(site.loops, _COMPARED))]

    def step(_: int, xs: Array, setpoint: float) -> Array:
        return np.concatenate([each.step([x], setpoint=[setpoint]) for each, x in zip(embedded, xs, strict=True)])

    return row | {"error": np.mean(errors[: len(embedded)] / _errors(len(embedded), ticks, seed, step))}


class _Scanner:
    """One connection for all the loops, as a PLC has."""

    def __init__(self, endpoint: str, names: list[str], period: float, stack: ExitStack) -> None:
        self._endpoint, self._names, self._period = endpoint, names, period
        self._socket: zmq.Socket[bytes] = stack.enter_context(zmq.Context.instance().socket(zmq.DEALER))
        self._socket.rcvtimeo, self._socket.linger = _TIMEOUT_MS, 0
        self._socket.connect(endpoint)
        self.scan([{"op": "status"}] * len(names))
        self._begun = time.perf_counter()
        self.seconds: list[float] = []

    def step(self, t: int, xs: Array, setpoint: float) -> Array:
        requests = [{"op": "step", "t": t, "x": x, "setpoint": setpoint} for x in xs.tolist()]
        time.sleep(max(self._begun + (t + 1) * self._period - time.perf_counter(), 0))
        start = time.perf_counter()
        replies = self.scan(requests)
        self.seconds.append(time.perf_counter() - start)
        return np.concatenate([reply["u"] for reply in replies])

    def scan(self, requests: list[Tree]) -> list[Tree]:
        for name, request in zip(self._names, requests, strict=True):
            self._socket.send_multipart([name.encode(), msgpack.packb(request | {"loop": name})])
        try:
            replies = {name.decode(): reply for name, reply in (self._socket.recv_multipart() for _ in requests)}
        except zmq.Again:
            raise NoReply(f"no reply from {self._endpoint}") from None
        return [msgpack.unpackb(replies[name]) for name in self._names]


def _errors(loops: int, ticks: int, seed: int, step: Callable[[int, Array, float], Array]) -> Array:
    """Each loop's mean error over the last quarter. Loop k is the same lag with dead time in a site of any size."""
    draws = [np.random.default_rng([seed, k]) for k in range(loops)]
    poles = np.exp(-1 / np.array([each.uniform(4, 25) for each in draws]))
    gains = np.array([each.choice([-1, 1]) * 2 ** each.uniform(-1, 1) for each in draws])
    delays = np.array([each.integers(_LONGEST_DELAY + 1) for each in draws])
    noise = np.array([0.003 * each.standard_normal(ticks) for each in draws])
    xs, us = np.zeros((ticks + 1, loops)), np.zeros((_LONGEST_DELAY + ticks, loops))
    setpoints = 0.1 * (np.arange(ticks) // _SETPOINT_TICKS % 2)
    for t in range(ticks):
        us[_LONGEST_DELAY + t] = step(t, xs[t] + noise[:, t], float(setpoints[t]))
        xs[t + 1] = poles * xs[t] + (1 - poles) * gains * us[_LONGEST_DELAY + t - delays, np.arange(loops)]
    errors: Array = np.abs(xs[:-1] - setpoints[:, None])[-(ticks // 4) :].mean(0)
    return errors


def _processor_seconds(daemon: psutil.Process) -> Array:
    """The daemon's own, and its workers'."""
    own = daemon.cpu_times()
    living = sum(sum(worker.cpu_times()[:2]) for worker in daemon.children())
    return np.array([own.user + own.system, living + own.children_user + own.children_system])


def _bytes(process: psutil.Process) -> int:
    """With its share of the pages that it shares, where the system tells that."""
    memory = process.memory_full_info()
    return int(getattr(memory, "pss", memory.rss))
