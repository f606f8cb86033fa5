"""The addresses that the page answers at."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.resources import files
from typing import TypeVar
from zoneinfo import ZoneInfo

import numpy as np
from tornado.web import Application, Finish, HTTPError

from dapctl.errors import ConfigError, InputError
from dapctl_transport.client import NoReply
from dapctl_transport.report.clock import Clock, is_time
from dapctl_transport.report.markup import Html
from dapctl_transport.web.board import Board
from dapctl_transport.web.changes import Change, carry_out, proposed
from dapctl_transport.web.guard import Door, Guarded, Login, Logout, Open
from dapctl_transport.web.history import History
from dapctl_transport.web.pages import dialogs, overview, present
from dapctl_transport.web.pages.model import journalled_model, served_model
from dapctl_transport.web.pages.trends import SPANS, Stretch, trends, usual_span
from dapctl_transport.web.tickets import Tickets

T = TypeVar("T")

CONFIRM_SECONDS = 60.0
STORE_SECONDS = 5.0

_REST = 10
"""Trends are drawn again after so many times as long as they took."""
_MODEL_SECONDS = 10.0
_KEPT_MODELS = 16
_ASSETS = {
    "style.css": ("text/css", "report/style.css", "web/static/live.css"),
    "live.js": ("text/javascript", "web/static/live.js"),
    "icon.svg": ("image/svg+xml", "web/static/icon.svg"),
}


@dataclass(frozen=True)
class Desk:
    """What the requests share."""

    board: Board
    one_loop: bool
    """A single file was given, so there is no overview."""
    history: History = field(default_factory=History)
    models: dict[tuple[object, ...], Html] = field(default_factory=dict)
    proposals: Tickets[Change] = field(default_factory=lambda: Tickets(CONFIRM_SECONDS))
    thread: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1, "dapctl-draw"))
    """Journals and models are slow, and get one core between them. Health and commands never wait for them."""


def application(door: Door, desk: Desk) -> Application:
    routes = {
        "/": _Home,
        "/loop": _LoopPage,
        "/loops": _Loops,
        "/present": _Present,
        "/trends": _Trends,
        "/model": _Model,
        "/propose": _Propose,
        "/confirm": _Confirm,
        "/login": Login,
        "/logout": Logout,
        f"/({'|'.join(_ASSETS).replace('.', '[.]')})": _Asset,
    }
    return Application(list(routes.items()), desk=desk, compress_response=True, **door.settings())


class _Asset(Open):
    def get(self, name: str) -> None:
        kind, *paths = _ASSETS[name]
        self.set_header("Content-Type", f"{kind}; charset=utf-8")
        self.finish(b"".join(files("dapctl_transport").joinpath(path).read_bytes() for path in paths))


class _AtDesk(Guarded):
    _abandoned = False

    @property
    def desk(self) -> Desk:
        desk: Desk = self.settings["desk"]
        return desk

    def send_part(self, markup: Html, lifetime: float) -> None:
        self.set_header("Dapctl-Refresh", f"{lifetime:g}")
        self.send(markup)

    async def drawn(self, draw: Callable[[], T]) -> T:
        """What a browser has stopped waiting for is not begun."""

        def run() -> T:
            if self._abandoned:
                raise Finish
            with np.errstate(over="ignore", invalid="ignore"):  # A loop that diverged is just the one to look at.
                return draw()

        return await asyncio.get_running_loop().run_in_executor(self.desk.thread, run)

    def on_connection_close(self) -> None:
        self._abandoned = True


class _Home(_AtDesk):
    async def get(self) -> None:
        if self.desk.one_loop and (loops := await self.desk.board.loops()):
            return self.redirect(overview.address(loops[0].name))
        return self.send(overview.page(self.frame, self.get_argument("find", "")))


class _Loops(_AtDesk):
    async def get(self) -> None:
        board = self.desk.board
        tiles = overview.tiles(self.door.site, await board.loops(), self.get_argument("find", ""))
        self.send_part(tiles, min(max(board.interval, 2.0), 5.0))


class _LoopPage(_AtDesk):
    def get(self) -> None:
        self.send(present.page(self.frame, self.name, back=not self.desk.one_loop))


class _Present(_AtDesk):
    async def get(self) -> None:
        loop = await self.desk.board.fresh(self.name)
        self.send_part(present.present(loop, operates=self.door.operates) if loop else present.gone(self.name), 1)


class _Trends(_AtDesk):
    async def get(self) -> None:
        if (loop := await self.desk.board.known(self.name)) is None:
            return self.send(Html())
        span, end = self._whole("span"), self._whole("end")
        stretch = Stretch(
            span if span in SPANS.values() else usual_span(loop), end if is_time(end) else None, self._clock()
        )
        panels = await self.drawn(lambda: trends(loop, stretch, self.desk.history))
        pause = 60.0 if stretch.end else _REST * self.request.request_time()
        return self.send_part(panels, min(max(pause, 2.0), 60.0))

    def _whole(self, name: str) -> int:
        try:
            return int(self.get_argument(name, ""))
        except ValueError:
            return 0

    def _clock(self) -> Clock:
        """The browser's, if this machine knows its zone."""
        with suppress(ValueError, KeyError, OSError):
            return Clock(ZoneInfo(self.get_argument("zone", "")))
        return Clock()


class _Model(_AtDesk):
    async def get(self) -> None:
        if (loop := await self.desk.board.fresh(self.name)) is None:
            return self.send(Html())
        models, status = self.desk.models, loop.status or {}
        key = loop.name, *map(status.get, ("pid", "revision", "policy"))
        if panels := models.pop(key, None) or await self.drawn(lambda: served_model(loop)):
            models[key] = panels
        if len(models) > _KEPT_MODELS:
            del models[next(iter(models))]
        if panels is None:
            panels = await self.drawn(lambda: journalled_model(loop))
        return self.send_part(panels, _MODEL_SECONDS)


class _Steering(_AtDesk):
    def prepare(self) -> None:
        super().prepare()
        if not self.door.operates:
            raise HTTPError(403, "this page only shows; start `dapctl web` with --operate to make changes")

    def refuse(self, why: object, status: int) -> None:
        self.send(dialogs.outcome("Nothing was changed", str(why)), status)


class _Propose(_Steering):
    async def post(self) -> None:
        loop = await self.desk.board.fresh(self.name)
        if loop is None or loop.status is None:
            return self.refuse(loop.verdict.headline if loop else "there is no such loop", 409)
        form = {name: self.get_body_argument(name) for name in self.request.body_arguments}
        try:
            change = proposed(loop.name, loop.status, form)
        except InputError as error:
            return self.refuse(error, 400)
        return self.send(dialogs.question(change, self.desk.proposals.issue(change)))


class _Confirm(_Steering):
    async def post(self) -> None:
        change = self.desk.proposals.spend(self.get_body_argument("ticket", ""))
        if change is None or (loop := await self.desk.board.known(change.loop)) is None:
            return self.refuse(f"a question can be confirmed once, within {CONFIRM_SECONDS:g} s; ask again", 409)

        def make() -> str | None:
            with loop.client(by=f"web page, {self.request.remote_ip}") as client:
                return carry_out(change, client, STORE_SECONDS)

        try:
            unstored = await asyncio.to_thread(make)
        except (InputError, ConfigError) as error:
            return self.refuse(error, 409)
        except NoReply as error:
            return self.send(dialogs.unanswered(str(error)), 504)
        finally:
            self.desk.board.forget()
        if unstored:
            return self.send(dialogs.outcome("In force, but not recorded", f"{unstored}. A restart may lose it"))
        return self.send(dialogs.outcome("Done", "it is in force, and the journal has it", bad=False))
