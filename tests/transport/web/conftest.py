"""One daemon with a small site, and pages of it that are served from a thread."""

import asyncio
import os
import re
import threading
from html import unescape
from http.client import HTTPConnection
from http.cookies import SimpleCookie
from typing import NamedTuple
from urllib.parse import urlencode

import numpy as np
import pytest

from dapctl_transport.client import Client
from dapctl_transport.client.fleet import Fleet
from dapctl_transport.daemon.launch import launch_site
from dapctl_transport.daemon.log import Log
from dapctl_transport.web import board, routes, server
from dapctl_transport.web.access import Access
from dapctl_transport.web.guard import Door

ODD = '<img src=x id=planted> & "é"?#%2F'
SLOW = {"inputs": 1, "period": 600.0, "u_min": 0, "u_max": 100, "u_rest": 50, "setpoint": 20}
"""So slow that no test outlasts its patience."""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The kitchen has a model, the attic's plant has left, the shed stores nothing, and the cellar's file is faulty."""
    plants = {
        "kitchen": {"states": 1, "x_names": ["Room (°C)"], "u_names": ["Valve (%)"], "x_max": 40},
        "attic": {"states": 1},
        ODD: {"states": 2, "x_names": ["<i id=planted>Top</i> (<b>)", "Bottom"]},
    }
    configs = {
        name: {"plant": SLOW | plant, "service": {"state_dir": f"state-{i}", "lockstep": name == "kitchen"}}
        for i, (name, plant) in enumerate(plants.items())
    }
    configs["shed"] = {"plant": SLOW | {"states": 1}}
    with launch_site(configs, tmp_path_factory.mktemp("site")) as served:
        served.odd = ODD
        served.client = lambda name: Client(served.endpoint, loop=name, deadline=90)
        served.state = lambda name: served.config_path / configs[name]["service"]["state_dir"]
        (served.config_path / "cellar.toml").write_text("[plant]\nstates = 0\n")
        with served.client("attic") as attic:
            attic.step([19.0])
        with served.client("kitchen") as kitchen, served.client(ODD) as odd:
            x, noise = 20.0, np.random.default_rng(0)
            while not kitchen.policy:
                x += 0.3 * (10 + 0.2 * kitchen.step([x])[0] - x) + noise.normal(0, 0.01)
            odd.step([20.0, 20.0])
            yield served
    assert not [line for line in served.log() if line["event"] == "internal_error"]


class Reply(NamedTuple):
    status: int
    headers: object
    markup: str

    @property
    def text(self):
        return " ".join(unescape(re.sub("<[^>]*>", " ", self.markup)).split())

    def field(self, name):
        return (found := re.search(f'name="{name}" value="([^"]*)"', self.markup)) and found[1]


class Page:
    """A server, and a visitor who keeps its cookies."""

    def __init__(self, source, log, operates, deadline, access):
        sockets, self.cookies, self._loop = server.listen(access), SimpleCookie(), asyncio.new_event_loop()
        self.port, self._stop = sockets[0].getsockname()[1], asyncio.Event()
        self.url = f"http://127.0.0.1:{self.port}/"
        desk = routes.Desk(board.Board(Fleet([source], deadline=deadline)), source.is_file())
        answering = server.answer(Door(access, "House", operates, self.port, log), desk, sockets, None, self._stop)
        self._thread = threading.Thread(target=self._loop.run_until_complete, args=[answering])
        self._thread.start()

    def get(self, path, headers=None, **query):
        return self._ask("GET", f"/{path}?{urlencode(query)}", None, headers or {})

    def post(self, path, headers=None, **form):
        token = re.search('data-token="([^"]*)"', self.get("loop").markup)[1]
        usual = {"Content-Type": "application/x-www-form-urlencoded", "X-Xsrftoken": token}
        return self._ask("POST", f"/{path}", urlencode(form), usual | (headers or {}))

    def stop(self):
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._stop.set)
            self._thread.join()
            self._loop.close()

    def _ask(self, method, path, body, headers):
        connection = HTTPConnection("127.0.0.1", self.port, timeout=90)
        cookies = "; ".join(f"{name}={cookie.value}" for name, cookie in self.cookies.items())
        connection.request(method, path, body, {"Cookie": cookies} | headers)
        with connection.getresponse() as response:
            for cookie in response.headers.get_all("Set-Cookie", ()):
                self.cookies.load(cookie)
            reply = Reply(response.status, response.headers, response.read().decode())
        connection.close()
        return reply


@pytest.fixture
def show(site, tmp_path, monkeypatch):
    """Starts a page. Further keywords are those of `Access`."""
    pages, descriptor = [], os.open(tmp_path / "web.log", os.O_CREAT | os.O_WRONLY)
    log = Log(descriptor)
    monkeypatch.setattr(board, "DEADLINE", 60.0)
    monkeypatch.setattr(routes, "STORE_SECONDS", 60.0)

    def start(source=site.config_path, *, operates=False, deadline=60.0, **access):
        pages.append(Page(source, log, operates, deadline, Access("127.0.0.1:*", **access)))
        return pages[-1]

    yield start
    for page in pages:
        page.stop()
    log.close()
    os.close(descriptor)
    assert "internal_error" not in (tmp_path / "web.log").read_text()
