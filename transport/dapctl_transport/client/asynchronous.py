"""The client for asyncio."""

import asyncio
import contextlib
from collections.abc import Mapping
from typing import Any, Self

import zmq
import zmq.asyncio
from numpy.typing import ArrayLike

from dapctl.arrays import Array
from dapctl_transport.client.conversation import Conversation, Exchange, T
from dapctl_transport.client.link import Link
from dapctl_transport.keys import KeyFile


class AsyncClient(Conversation):
    """`Client` with every call to the daemon awaited. Tasks may share it; their calls take turns."""

    async def step(
        self,
        x: Any,
        cost: Any = None,
        setpoint: ArrayLike | None = None,
        u_applied: ArrayLike | None = None,
        t: int | None = None,
        d: Any = None,
        ahead: Mapping[str, Any] | None = None,
    ) -> Array:
        return await self._drive(self._step(x, cost, setpoint, u_applied, t, d, ahead))

    async def status(self, model: bool = False) -> dict[str, Any]:
        return await self._drive(self._command("status", model=bool(model)))

    async def model(self) -> dict[str, Any] | None:
        return await self._drive(self._model())

    async def reset(self) -> None:
        await self._drive(self._command("reset"))

    async def set_mode(self, mode: str) -> None:
        await self._drive(self._command("mode", mode=mode))

    async def set_setpoint(self, setpoint: ArrayLike) -> None:
        await self._drive(self._command("setpoint", setpoint=setpoint))

    async def set_ahead(self, ahead: Mapping[str, Any]) -> None:
        await self._drive(self._command("ahead", ahead=ahead))

    async def freeze(self, frozen: bool = True) -> None:
        await self._drive(self._command("freeze", frozen=bool(frozen)))

    async def reload(self) -> dict[str, Any]:
        return await self._drive(self._command("reload"))

    async def close(self) -> None:
        try:
            await self._drive(self._end_run())
        finally:
            self._link.socket.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _connect(self, key: KeyFile | None, server_key: KeyFile | None) -> None:
        self._link = Link(zmq.asyncio.Socket, self.endpoint, key, server_key)
        self._turn = asyncio.Lock()

    async def _drive(self, exchange: Exchange[T]) -> T:
        try:
            request = next(exchange)
            while True:
                request = exchange.send(await self._round_trip(*request))
        except StopIteration as done:
            result: T = done.value
            return result

    async def _round_trip(self, body: bytes, seconds: float) -> bytes | None:
        """The wait for a turn counts toward the deadline."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds), self._turn:
                socket = self._link.open_socket()
                await socket.send(body)
                while True:
                    with contextlib.suppress(zmq.Again):  # A late reply woke it, and was dropped.
                        reply: bytes = await socket.recv()
                        self._link.answered()
                        return reply
        if not self._turn.locked():
            self._link.timed_out()
        return None
