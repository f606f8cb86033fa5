"""The loops as their daemons tell of them now. However many browsers look, a daemon is asked at one bounded rate."""

import asyncio
import math
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from dapctl.arrays import Tree
from dapctl.errors import ConfigError, InputError
from dapctl_transport.client import Client, NoReply
from dapctl_transport.client.fleet import Fleet, Seen
from dapctl_transport.watch.signals import Gauge, sensors
from dapctl_transport.watch.verdict import Verdict, ranked, verdict
from dapctl_transport.watch.wording import findings

DEADLINE = 2.0
IDLE_SECONDS = 15.0
"""Between two looks while no browser asks."""
TRAIL_SECONDS = 1800.0

_LOOPS_A_SECOND = 100
_TRAIL_POINTS = 120


class Point(NamedTuple):
    time: float
    value: float
    setpoint: float


@dataclass(frozen=True)
class Loop:
    seen: Seen
    trail: tuple[Point, ...] = ()
    """Samples of its `leading` state, oldest first; NaN where there was no fresh reading."""

    @property
    def name(self) -> str:
        return self.seen.name

    @property
    def status(self) -> Tree | None:
        return self.seen.status

    @property
    def folder(self) -> Path | None:
        """Where its journal is."""
        service = self.seen.file and self.seen.file.service
        return Path(service.state_dir) if service and service.state_dir else None

    @cached_property
    def verdict(self) -> Verdict:
        return verdict(self.status or self.seen.error or "")

    @property
    def stepping(self) -> bool:
        """Its readings are of now."""
        return self.status is not None and bool(self.status["x"]) and "silent" not in findings(self.status)

    def client(self, by: str | None = None) -> Client:
        """Raises NoReply."""
        if self.seen.daemon is None:
            raise NoReply(self.seen.error)
        return self.seen.daemon.client(DEADLINE, by=by)


def leading(status: Tree) -> Gauge:
    """The first state that the cost prices, which stands for its loop in the overview."""
    gauges = sensors(status)
    priced = (gauge for gauge, error in zip(gauges, status.get("error_rms") or (), strict=False) if error is not None)
    return next(priced, gauges[0])


class Board:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._thread = fleet, ThreadPoolExecutor(1, "dapctl-look")
        self._loops: dict[str, Loop] = {}
        self._looked = -math.inf
        self._turn = asyncio.Lock()
        self._asked: dict[str, tuple[float, asyncio.Future[Loop]]] = {}

    @property
    def interval(self) -> float:
        """The seconds for which a look at all loops serves."""
        return max(1.0, len(self._loops) / _LOOPS_A_SECOND)

    async def loops(self) -> list[Loop]:
        """Worst first."""
        async with self._turn:
            if time.monotonic() - self._looked >= self.interval:
                self._loops = await asyncio.get_running_loop().run_in_executor(self._thread, self._look)
                self._looked = time.monotonic()
                self._asked = {name: asked for name, asked in self._asked.items() if not asked[1].done()}
        return list(self._loops.values())

    async def known(self, name: str) -> Loop | None:
        """As the last look found it."""
        if name not in self._loops:
            await self.loops()
        return self._loops.get(name)

    async def fresh(self, name: str) -> Loop | None:
        """One loop is asked by itself, so that it is not held up by a large site or by another's dead daemon."""
        if (loop := self._loops.get(name)) is None or loop.status is None:
            await self.loops()
            return self._loops.get(name)
        at, answer = self._asked.get(name, (-math.inf, None))
        if answer is None or (answer.done() and time.monotonic() - at > 0.5):
            answer = asyncio.ensure_future(asyncio.to_thread(_asked, loop))
            self._asked[name] = time.monotonic(), answer
        return await asyncio.shield(answer)

    def forget(self) -> None:
        """After a change, which the next request must show."""
        self._looked, self._asked = -math.inf, {}

    def close(self) -> None:
        self._thread.submit(self._fleet.close)
        self._thread.shutdown()

    def _look(self) -> dict[str, Loop]:
        found = self._fleet.look()
        loops = {seen.name: _traced(Loop(seen), self._loops.get(seen.name)) for seen in found}
        return {name: loops[name] for name, _ in ranked({seen.name: seen.status or seen.error or "" for seen in found})}


def _traced(loop: Loop, before: Loop | None) -> Loop:
    """A young trail has a point from each look. It thins out as it grows."""
    now = time.time()
    points = [point for point in (before.trail if before else ()) if 0 <= now - point.time < TRAIL_SECONDS]
    points.append(Point(now, math.nan, math.nan))
    if loop.status and loop.stepping:
        gauge = leading(loop.status)
        value = gauge.trace(loop.status)
        points[-1] = Point(now, math.nan if value is None else value, loop.status["setpoint"][gauge.index])
    width = 2 ** int((now - points[0].time) / _TRAIL_POINTS).bit_length()
    return Loop(loop.seen, tuple({point.time // width: point for point in points}.values()))


def _asked(loop: Loop) -> Loop:
    try:
        with loop.client() as client:
            seen = replace(loop.seen, status=client.status())
    except (NoReply, InputError, ConfigError) as error:
        seen = replace(loop.seen, status=None, error=str(error))
    return Loop(seen, loop.trail)
