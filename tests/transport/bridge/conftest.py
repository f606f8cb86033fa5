import asyncio
import contextlib
import json
import signal
import socket
import subprocess
import sys
import threading

import numpy as np
import pytest
from rigs import opcua, simulators
from rigs.mqtt import ROOM, Broker, Peer
from rigs.threaded import ThreadedBridge
from scipy.linalg import solve_discrete_are

from dapctl.config import load_config
from dapctl_transport.bridge import advisor, shutdown
from dapctl_transport.bridge.load import load_bridge
from dapctl_transport.client import conversation
from dapctl_transport.daemon.launch import to_toml

PATIENCE = 120
COST = [{"kind": "quadratic", "on": "x"}, {"kind": "quadratic", "on": "u", "weight": 0.01}]


class Plant:
    """Two slow stages in a row, beside two twins on the same noise: one under the known model's LQR, one idle."""

    A, B = np.array([[0.95, 0.2], [0.0, 0.9]]), np.array([0.0, 0.5])
    P = solve_discrete_are(A, B[:, None], np.eye(2), 0.01)
    K = B @ P @ A / (0.01 + B @ P @ B)

    def __init__(self):
        self.x, self._best, self._idle = np.zeros((3, 2))
        self._noise = np.random.default_rng(1)
        self.actions, self._costs = [], []

    def config(self, **bridge):
        return {"plant": {"states": 2, "inputs": 1, "u_min": -3, "u_max": 3}, "cost": COST, "bridge": bridge}

    def step(self, u):
        w = self._noise.normal(0, 0.2, 2)
        moves = np.array([u, -self.K @ self._best, 0.0])
        states = np.array([self.x, self._best, self._idle]) @ self.A.T + np.outer(moves, self.B) + w
        self.x, self._best, self._idle = states
        self.actions.append(u)
        self._costs.append((states**2).sum(1) + 0.01 * moves**2)

    def assert_learned(self, ticks):
        assert len(self._costs) >= ticks
        controlled, best, idle = np.mean(self._costs[2 * ticks // 3 : ticks], axis=0)
        assert controlled < 1.2 * best < 0.5 * idle
        assert max(map(abs, self.actions)) <= 3


class BridgeProcess:
    def __init__(self, path, endpoint):
        self._log = path.with_suffix(".log")
        command = [sys.executable, "-m", "dapctl_transport", "bridge", str(path), "--connect", endpoint]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log)

    @property
    def output(self):
        return self._log.read_text()

    def events(self, name):
        lines = [json.loads(line) for line in self.output.split("\n")[:-1] if line.startswith("{")]
        return [line for line in lines if line["event"] == name]

    def wait(self):
        status = self.process.wait(PATIENCE)
        assert "Traceback" not in self.output
        return status

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.wait()


@pytest.fixture
def plant():
    return Plant()


@pytest.fixture
def closed_port():
    """A port on loopback that is ours, and on which nothing listens."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


@pytest.fixture
def bridge(tmp_path, closed_port):
    """Starts `dapctl bridge`, against a daemon or against none."""
    started = []

    def start(config, daemon=None):
        path = tmp_path / f"bridge{len(started)}.toml"
        path.write_text(to_toml(config))
        started.append(BridgeProcess(path, daemon.endpoint if daemon else f"tcp://127.0.0.1:{closed_port}"))
        return started[-1]

    yield start
    for running in started:
        running.process.kill()
        running.process.wait()
        print(running.output)


@pytest.fixture
def threaded(tmp_path, closed_port, monkeypatch):
    """Starts a bridge in this process, which spares a second of imports. With no daemon it plays the base policy."""
    monkeypatch.setattr(shutdown, "RETRY_SECONDS", 0.3)
    monkeypatch.setattr(conversation, "_CLOSE_DEADLINE", 0.01)
    with contextlib.ExitStack() as stack:

        def start(config, daemon=None, endpoint=f"tcp://127.0.0.1:{closed_port}"):
            monkeypatch.setattr(advisor, "GREETING_SECONDS", 60 if daemon else 0.001)
            config = config | {"bridge": {"deadline": 60 if daemon else 0.001} | config["bridge"]}
            endpoint = daemon.endpoint if daemon else endpoint
            return stack.enter_context(contextlib.closing(ThreadedBridge(config, tmp_path, endpoint)))

        yield start


@pytest.fixture
def adapter(tmp_path):
    """Opens an adapter by itself, with no bridge around it."""
    devices = []

    def open_adapter(states=1, inputs=1, plant=None, **settings):
        plant = {"states": states, "inputs": inputs, "period": 0.1} | (plant or {})
        config = load_config({"plant": plant, "bridge": settings})
        devices.append(load_bridge(config, tmp_path).device)
        devices[-1].open()
        return devices[-1]

    yield open_adapter
    for device in devices:
        device.close()


@pytest.fixture
def rig(request, tmp_path):
    """The equipment behind the adapter that the test names, by its parameter or else by its module's RIG."""
    kind = getattr(request, "param", None) or request.module.RIG
    with contextlib.closing(kind(tmp_path, request.getfixturevalue)) as made:
        yield made


@pytest.fixture
def broker(tmp_path):
    with contextlib.closing(Broker(tmp_path)) as broker:
        yield broker


@pytest.fixture
def home(broker):
    with contextlib.closing(Peer(broker.port)) as peer:
        yield peer


@pytest.fixture
def room(broker):
    """Gives the configuration of a loop over MQTT, with a thermometer and a valve."""

    def config(plant=None, **keys):
        usual = {"adapter": "mqtt", "url": f"mqtt://127.0.0.1:{broker.port}", "x": "room", "u": "valve", "timeout": 30}
        return {"plant": ROOM | (plant or {}), "bridge": usual | {"stale_after": 600} | keys}

    return config


@pytest.fixture(scope="session")
def opcua_plc(on_loop, tmp_path_factory):
    """One for all tests, as building the standard address space takes seconds."""
    plc = opcua.Plc(on_loop, tmp_path_factory.mktemp("plc"))
    yield plc
    plc.stop()


@pytest.fixture(scope="session")
def fmu3(tmp_path_factory):
    return simulators.build_fmu(tmp_path_factory.mktemp("fmu3"))


@pytest.fixture(scope="session")
def on_loop():
    """Runs coroutines on an event loop in another thread, where the protocol servers live."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    yield lambda coroutine: asyncio.run_coroutine_threadsafe(coroutine, loop).result(PATIENCE)
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()
