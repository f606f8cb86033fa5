"""The suite `latency`: the daemon's round trip beside a bare echo's, the highest rate held, and the embedded step."""

import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import msgpack
import numpy as np
import zmq

from dapctl import Controller
from dapctl.arrays import Array, Tree
from dapctl_sim.bench.embedded import controller_for
from dapctl_sim.bench.speed import echo
from dapctl_sim.bench.speed.sizes import chain_of
from dapctl_sim.bench.suite import Bench, Findings
from dapctl_sim.live.outcome import percentiles
from dapctl_sim.live.pace import Pacer
from dapctl_sim.plants import Trace, World
from dapctl_sim.tables import Table
from dapctl_transport import NoReply
from dapctl_transport.daemon.launch import launch

RATE = 1_000
TURN = 500
"""The two servers take turns of this many steps, so that both meet the same noise from the machine."""
HELD_SHARE = 0.99

_SIZES = 4, 30
_ONE_LOOP = {"plant": {"states": 1, "inputs": 1, "u_min": -9, "u_max": 9}, "cost": [{"kind": "quadratic", "on": "xu"}]}
_RUNGS = 0.85 ** np.arange(1, 13)
_TIMEOUT_MS = 60_000


def latency(bench: Bench) -> Findings:
    from dapctl_sim.bench.plots import latency_figure

    steps, setups = bench.steps or 10_000, list(itertools.product(_SIZES, ("tcp", "ipc")))
    served = bench.map("round trips", [partial(_served, *setup, steps, bench.learning) for setup in setups], timed=True)
    embedded = bench.map(
        "embedded", [partial(_embedded, size, 2 * steps, bench.learning) for size in _SIZES], timed=True
    )
    single = bench.map("one loop", [partial(_one_loop, steps, bench.learning)], timed=True)
    trips, rates, samples = [], [], {}
    for (states, transport), (seconds, rate) in zip(setups, served, strict=True):
        setup = {"states": states, "transport": transport}
        own, floor = (percentiles(sample) for sample in seconds.values())
        ratio = {level: own[level] / floor[level] for level in own}
        trips += [setup | {"server": name} | row for name, row in (("dapctl", own), ("echo", floor), ("ratio", ratio))]
        rates.append(setup | rate)
        samples[f"{states} states, {transport}"] = seconds
    tables = [
        Table(
            f"Round trip in µs: {steps:,} steps at {RATE:,} Hz",
            trips,
            "The daemon starts knowing nothing, with its journal on and re-solves running. Requests carry a cost.",
        ),
        Table(
            "Highest rate, Hz",
            rates,
            f"A rate is held if {HELD_SHARE:.0%} of its ticks are served in their slot. The plant's own time counts.",
        ),
        Table(f"Embedded step in µs: {2 * steps:,} steps", embedded),
        Table("Median embedded step of one loop in µs", single, "Beside np.clip(K @ x, -9, 9), in the same run."),
    ]
    return Findings(
        {"steps": steps, "round_trip_us": trips, "rate_hz": rates, "embedded_us": embedded, "one_loop_us": single[0]},
        tables,
        latency_figure(samples),
    )


class _Caller:
    """A bare REQ socket, the same for both servers, that numbers and times its steps."""

    def __init__(self, endpoint: str, stack: ExitStack) -> None:
        self._endpoint = endpoint
        self._socket: zmq.Socket[bytes] = stack.enter_context(zmq.Context.instance().socket(zmq.REQ))
        self._socket.rcvtimeo, self._socket.linger = _TIMEOUT_MS, 0
        self._socket.connect(endpoint)
        self.seconds: list[float] = []

    def step(self, x: Array, cost: list[Tree]) -> Array:
        request = msgpack.packb({"op": "step", "t": len(self.seconds), "x": x.tolist(), "cost": cost})
        start = time.perf_counter()
        self._socket.send(request)
        try:
            reply = self._socket.recv()
        except zmq.Again:
            raise NoReply(f"no reply from {self._endpoint}") from None
        self.seconds.append(time.perf_counter() - start)
        return np.array(msgpack.unpackb(reply)["u"])


def _served(states: int, transport: str, steps: int, learning: Tree) -> tuple[dict[str, Array], Tree]:
    world = World(chain_of(states), steps + 1, 0)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dapctl-")))
        binds = ["tcp://127.0.0.1:*" if transport == "tcp" else f"ipc://{folder}/{name}" for name in ("own", "echo")]
        config = world.scenario.told(learning=learning, service={"bind": binds[0], "state_dir": "state"})
        daemon = _Caller(stack.enter_context(launch(config, folder)).endpoint, stack)
        bare = _Caller(stack.enter_context(_echo(binds[1], len(world.u0))), stack)
        pacer = Pacer(RATE)

        def act(t: int, x: Array, previous: Array) -> Array:
            for _ in range(min(TURN, world.steps - t) if t % TURN == 0 else 0):
                pacer.wait()
                bare.step(x, world.cost.at(t))
            pacer.wait()
            return daemon.step(x, world.cost.at(t))

        trace = world.rollout(act)
        # The first request of each also pays for the connection.
        seconds = {"dapctl": np.array(daemon.seconds[1:]), "echo": np.array(bare.seconds[1:])}
        return seconds, _highest_rate(daemon, world, trace)


def _highest_rate(daemon: _Caller, world: World, trace: Trace) -> Tree:
    """Run flat out, then step down from that rate until one is held."""
    seeds, seconds = itertools.count(1), world.steps / RATE / 5

    def run(steps: int, pacer: Pacer | None) -> None:
        nonlocal trace

        def act(t: int, x: Array, previous: Array) -> Array:
            if pacer:
                pacer.wait()
            return daemon.step(x, world.cost.at(t))

        trace = World(world.scenario, steps, next(seeds), trace).rollout(act)

    start = time.perf_counter()
    run(world.steps, None)
    flat_out = world.steps / (time.perf_counter() - start)
    for rate in flat_out * _RUNGS:
        run(steps := 1 + round(rate * seconds), pacer := Pacer(rate))
        if steps >= HELD_SHARE * (steps + pacer.skipped):
            return {"flat out": flat_out, "held": rate}
    return {"flat out": flat_out, "held": np.nan}


@contextmanager
def _echo(bind: str, inputs: int) -> Iterator[str]:
    command = [sys.executable, "-m", echo.__name__, bind, str(inputs)]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, start_new_session=True) as process:
        assert process.stdout is not None
        if not (endpoint := process.stdout.readline().strip()):
            raise ChildProcessError(f"the echo server could not bind {bind}")
        yield endpoint


def _embedded(states: int, steps: int, learning: Tree) -> Tree:
    world, seconds = World(chain_of(states), steps, 0), np.empty(steps)
    with controller_for(world.scenario, 0, **learning) as controller:

        def act(t: int, x: Array, previous: Array) -> Array:
            cost, start = world.cost.at(0) if t == 1 else None, time.perf_counter()
            u = controller.step(x, cost)
            seconds[t] = time.perf_counter() - start
            return u

        world.rollout(act)
        status = controller.status()
    # The slowest steps are those that ran a re-solve inline.
    plain = np.sort(seconds)[: steps - status["policy"] - status["solve_failures"]]
    return {
        "states": states,
        "median": 1e6 * np.median(plain),
        "mean": 1e6 * plain.mean(),
        "mean with inline re-solves": 1e6 * seconds.mean(),
    }


def _one_loop(steps: int, learning: Tree) -> Tree:
    controller, x, K = Controller.from_config(_ONE_LOOP | {"learning": learning}), np.zeros(1), np.array([[-0.8]])
    marks = np.empty((steps, 3))
    for t, noise in enumerate(np.random.default_rng(0).normal(0, 0.1, steps)):
        start = time.perf_counter()
        u = controller.step(x)
        middle = time.perf_counter()
        np.clip(K @ x, -9, 9)
        marks[t] = start, middle, time.perf_counter()
        x = 0.9 * x + 0.5 * u + noise
    own, bare = 1e6 * np.median(np.diff(marks), axis=0)
    return {"dapctl": own, "numpy": bare, "ratio": own / bare}
