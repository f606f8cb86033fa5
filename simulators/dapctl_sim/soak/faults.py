"""The faults. Each is a generator that yields to let one tick pass, and raises NotRecovered if the answer is wrong.

A fault starts between two rounds of the plant. A new kind is one function and one entry of FAULTS or KILLS.
"""

import json
import time
from collections.abc import Callable, Iterator

import msgpack
import numpy as np
from numpy.random import Generator

from dapctl.arrays import Array, Tree
from dapctl_sim.soak.evidence import NotRecovered
from dapctl_sim.soak.rig import PATIENCE_SECONDS, Rig, await_end_of, wait_until
from dapctl_sim.soak.wire import Send, Tamper
from dapctl_transport.protocol import MAX_ENTRIES

Ticks = Iterator[None]
Fault = Callable[[Rig, Generator], Ticks]

RECOVERY_TICKS = 2_000
"""Longer than a tripped guard ever waits."""
DURABLE_SECONDS = 1.0
"""Steps served this long before a SIGKILL must survive it."""
RUN_TIMEOUT = 0.02
"""The daemon's setting. It is short, since a crashed plant is refused for this long each time."""

_SILENT_SECONDS = 0.01

_MANGLINGS: tuple[tuple[str, Callable[[Tree], bytes]], ...] = (
    ("bad_request", lambda request: msgpack.packb(request)[:-5]),
    ("bad_request", lambda request: json.dumps(request).encode()),
    ("bad_request", lambda request: msgpack.packb([*request.values()])),
    ("bad_request", lambda request: msgpack.packb(request | {"stat": 1})),
    ("bad_op", lambda request: msgpack.packb(request | {"op": "stpe"})),
    ("bad_tick", lambda request: msgpack.packb(request | {"t": -1})),
    ("bad_state", lambda request: msgpack.packb(request | {"x": [*request["x"], 0.0]})),
    ("bad_cost", lambda request: msgpack.packb(request | {"cost": [{"kind": "l1", "on": "x", "weight": -1}]})),
    ("too_large", lambda request: msgpack.packb(request | {"x": [0] * (MAX_ENTRIES + 1)})),
)


def lost_request(rig: Rig, rng: Generator) -> Ticks:
    for _ in _outage(rig, rng):
        yield from _tick(rig, "timeout", tamper=lambda send, body, seconds: None)


def lost_reply(rig: Rig, rng: Generator) -> Ticks:
    def drop_reply(send: Send, body: bytes, seconds: float) -> None:
        send(body, seconds)

    for _ in _outage(rig, rng):
        yield from _tick(rig, "timeout", tamper=drop_reply)


def doubled_request(rig: Rig, rng: Generator) -> Ticks:
    def twice(send: Send, body: bytes, seconds: float) -> bytes | None:
        first, second = send(body, seconds), send(body, seconds)
        if first != second:
            raise NotRecovered("the same request got two different replies")
        return second

    before, ticks = rig.client.status()["steps"], _outage(rig, rng)
    for _ in ticks:
        yield from _tick(rig, "served", tamper=twice)
    if (counted := rig.client.status()["steps"] - before) != len(ticks):
        raise NotRecovered(f"{len(ticks)} steps, each sent twice, were counted as {counted}")


def late_request(rig: Rig, rng: Generator) -> Ticks:
    """One is held up, and arrives after later ones were served."""
    held: list[bytes] = []

    def deliver(send: Send, body: bytes, seconds: float) -> bytes | None:
        if _decoded(send(held[0], seconds)).get("error", {}).get("code") != "stale":
            raise NotRecovered("a request that had been overtaken was not refused as stale")
        return send(body, seconds)

    yield from _tick(rig, "timeout", tamper=lambda send, body, seconds: held.append(body))
    for _ in _outage(rig, rng):
        yield from _tick(rig, "served")
    yield from _tick(rig, "served", tamper=deliver)


def late_reply(rig: Rig, rng: Generator) -> Ticks:
    """The client stops waiting at once, so that replies arrive while it waits for later ones."""

    def matched(send: Send, body: bytes, seconds: float) -> bytes | None:
        reply = send(body, seconds)
        if reply and _decoded(reply).get("t") != _decoded(body)["t"]:
            raise NotRecovered("a late reply was taken for that of a later step")
        return reply

    for _ in _outage(rig, rng):
        yield from _tick(rig, "timeout", "served", tamper=lambda send, body, seconds: matched(send, body, 0))
    yield from _tick(rig, "served", tamper=matched)


def malformed_request(rig: Rig, rng: Generator) -> Ticks:
    def mangled(mangle: Callable[[Tree], bytes]) -> Tamper:
        return lambda send, body, seconds: send(mangle(_decoded(body)), seconds)

    for _ in _outage(rig, rng):
        code, mangle = _MANGLINGS[rng.integers(len(_MANGLINGS))]
        yield from _tick(rig, code, tamper=mangled(mangle))


def nan_sensor(rig: Rig, rng: Generator) -> Ticks:
    yield from _misread(rig, rng, np.full_like(rig.reading, rng.choice([np.nan, np.nan, np.inf])), "bad_state")


def stuck_sensor(rig: Rig, rng: Generator) -> Ticks:
    yield from _misread(rig, rng, rig.reading, "served")


def plant_restart(rig: Rig, rng: Generator) -> Ticks:
    """The plant resets its run, or closes it and starts another, or crashes and starts another."""
    policy, way = rig.client.policy or 0, rng.choice(["reset", "close", "crash"])
    rig.plant.restart()
    if way == "reset":
        rig.client.reset()
    else:
        rig.client.close() if way == "close" else rig.client.abandon()
        rig.connect()
    yield
    if way == "crash" and rig.outcome == "busy":
        time.sleep(2 * RUN_TIMEOUT)
        yield
    rig.expect("served")
    if (rig.client.policy or 0) < policy:
        raise NotRecovered(f"the new run has policy {rig.client.policy}, after {policy}")


def killed_worker(rig: Rig, rng: Generator) -> Ticks:
    worker, restarts = rig.worker(), rig.client.status()["worker_restarts"]
    worker.kill()
    for _ in _outage(rig, rng):
        yield from _tick(rig, "served")
    wait_until(lambda: rig.client.status()["worker_restarts"] > restarts, "the worker was not replaced")
    yield from _learns_again(rig)


def killed_daemon(rig: Rig, rng: Generator) -> Ticks:
    """SIGKILL in the midst of steps. The plant goes on alone, and then waits for the restart."""
    before, worker = rig.settled_status(), rig.worker()
    time.sleep(DURABLE_SECONDS)
    for _ in _outage(rig, rng):
        yield from _tick(rig, "served")
    rig.daemon.kill()
    await_end_of(worker)
    rig.client.deadline = _SILENT_SECONDS
    for _ in _outage(rig, rng):
        yield from _tick(rig, "timeout")
    rig.client.deadline = PATIENCE_SECONDS
    try:
        rig.daemon.start()
    except OSError as error:
        raise NotRecovered(str(error)) from None

    after = rig.client.status(model=True)
    for count in "steps", "policy":
        if after[count] < before[count]:
            raise NotRecovered(f"the daemon came back with {count} at {after[count]:,}, from {before[count]:,}")
    if after["model"] is None or (after["policy"] == before["policy"] and after["model"] != before["model"]):
        raise NotRecovered("the daemon came back without its model")
    yield from _learns_again(rig)


FAULTS: tuple[Fault, ...] = (
    *(lost_request, lost_reply, doubled_request, late_request, late_reply, malformed_request),
    *(nan_sensor, stuck_sensor, plant_restart),
)
KILLS: tuple[Fault, ...] = killed_worker, killed_daemon
"""They reset a process's memory, so they come only before the baseline."""


def back_in_auto(rig: Rig) -> Ticks:
    """What follows every fault: each step is served, and the learner has the plant again."""
    for _ in range(RECOVERY_TICKS):
        yield from _tick(rig, "served")
        if rig.client.mode == "auto":
            return
    raise NotRecovered(f"the mode is still {rig.client.mode} after {RECOVERY_TICKS:,} steps")


def _learns_again(rig: Rig) -> Ticks:
    """Re-solves come at least as often as the data double."""
    policy, ticks = rig.settled_status()["policy"], max(RECOVERY_TICKS, rig.plant.steps)
    for t in range(ticks):
        yield from _tick(rig, "served")
        if t % 16 == 0 and rig.settled_status()["policy"] > policy:
            return
    raise NotRecovered(f"no new policy within {ticks:,} steps")


def _tick(rig: Rig, *outcomes: str, tamper: Tamper | None = None) -> Ticks:
    rig.client.tamper = tamper
    yield
    rig.expect(*outcomes)


def _outage(rig: Rig, rng: Generator) -> range:
    return range(rng.integers(rig.longest_outage) + 1)


def _misread(rig: Rig, rng: Generator, values: Array, outcome: str) -> Ticks:
    """One sensor gives its entry of `values`."""
    broken = np.arange(len(values)) == rng.integers(len(values))
    rig.sensor = lambda x: np.where(broken, values, x)
    for _ in _outage(rig, rng):
        yield from _tick(rig, outcome)
    rig.sensor = None


def _decoded(message: bytes | None) -> Tree:
    return msgpack.unpackb(message) if message else {}
