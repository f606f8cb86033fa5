"""A small plant, and a bare socket to speak to its daemon with."""

import sys

import msgpack
import numpy as np
import pytest
import zmq

from dapctl_transport.cli import main, options
from dapctl_transport.daemon.launch import launch


class Tanks:
    """Two states and one input, with its own noise."""

    A, B = np.array([[0.9, 0.1], [0.0, 0.8]]), np.array([[0.0], [0.5]])

    def __init__(self):
        self.x, self._noise = np.zeros(2), np.random.default_rng(0)
        self.config = {
            "plant": {"states": 2, "inputs": 1, "u_min": -2.0, "u_max": 2.0, "u_rest": 0.25},
            "cost": [{"kind": "quadratic", "on": "x"}, {"kind": "quadratic", "on": "u", "weight": 0.1}],
        }

    def apply(self, u):
        self.x = self.A @ self.x + self.B @ u + 0.1 * self._noise.standard_normal(2)
        return u

    def drive(self, controller, steps):
        return np.array([self.apply(controller.step(self.x)) for _ in range(steps)])


class Wire:
    def __init__(self, endpoint, kind):
        self.socket = zmq.Context.instance().socket(kind)
        self.socket.rcvtimeo, self.socket.linger = 90_000, 0
        self.socket.connect(endpoint)

    def send(self, request):
        self.socket.send(request if isinstance(request, bytes) else msgpack.packb(request))

    def receive(self):
        return msgpack.unpackb(self.socket.recv_multipart()[-1])

    def ask(self, request):
        self.send(request)
        return self.receive()

    def step(self, t, x=(0.1, 0.2), **fields):
        return self.ask({"op": "step", "t": t, "x": x, **fields})

    def status(self):
        return self.ask({"op": "status"})


@pytest.fixture
def tanks():
    return Tanks()


@pytest.fixture
def twin():
    """A second copy of the plant, on the same noise."""
    return Tanks()


@pytest.fixture
def connect():
    wires = []

    def open_wire(endpoint, kind=zmq.REQ):
        wires.append(Wire(endpoint, kind))
        return wires[-1]

    yield open_wire
    for wire in wires:
        wire.socket.close()


@pytest.fixture(scope="session")
def _shared_daemon(tmp_path_factory):
    config = Tanks().config | {"service": {"run_timeout": 600.0, "state_dir": "state", "metrics": "127.0.0.1:*"}}
    with launch(config, tmp_path_factory.mktemp("shared")) as daemon:
        yield daemon
    assert not [line for line in daemon.log() if line["event"] == "internal_error"]


@pytest.fixture
def shared(_shared_daemon, connect):
    """One real-time daemon for all the tests that can share it, put back to a known state for each."""
    wire = connect(_shared_daemon.endpoint)
    wire.ask({"op": "mode", "mode": "auto"})
    wire.ask({"op": "freeze", "frozen": False})
    wire.ask({"op": "setpoint", "setpoint": [0, 0]})
    wire.ask({"op": "reset"})
    return _shared_daemon


@pytest.fixture
def wire(shared, connect):
    return connect(shared.endpoint)


@pytest.fixture
def dapctl(monkeypatch, capsys, tmp_path):
    """Runs the command in an empty folder; returns its exit status and all that it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(options, "DEADLINE", 60)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["dapctl", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, "".join(capsys.readouterr())

    return run
