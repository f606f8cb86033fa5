import os
import shutil
from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy import linalg

from dapctl import Controller, codec
from dapctl.practical.identify import banded, windows
from dapctl.practical.kernel import choice

COMPILED = banded, windows, choice


@pytest.fixture
def compiled():
    if os.environ.get("DAPCTL_NO_EXTENSIONS") or not shutil.which(os.environ.get("CC", "cc")):
        pytest.skip("the C extensions are switched off, or there is no compiler")
    assert all(module._C for module in COMPILED), "there is a compiler, so install the package again"


@pytest.fixture(params=["C", "numpy"])
def version(request, monkeypatch):
    """The test runs with the C extensions, and without."""
    if request.param == "C":
        request.getfixturevalue("compiled")
    else:
        for module in COMPILED:
            monkeypatch.setattr(module, "_C", None)


@dataclass
class Loop:
    """A linear plant under a controller, with a quadratic cost whose optimum comes from scipy."""

    A: np.ndarray
    B: np.ndarray
    noise: float = 0.1
    price: float = 0.1
    load: float | np.ndarray = 0.0
    seed: int = 0
    modes: list = field(default_factory=list)

    def start(self, plant=None, cost=None, **learning):
        self.A, self.B = np.atleast_2d(self.A).astype(float), np.atleast_2d(self.B).astype(float)
        self.x, self.rng = np.zeros(len(self.A)), np.random.default_rng(self.seed)
        sizes = {"states": len(self.A), "inputs": self.B.shape[1], "u_min": -5.0, "u_max": 5.0}
        cost = cost or [{"kind": "quadratic", "on": "x"}, {"kind": "quadratic", "on": "u", "weight": self.price}]
        self.config = {"plant": sizes | (plant or {}), "cost": cost, "learning": {"seed": self.seed} | learning}
        self.controller = Controller.from_config(self.config)
        return self

    def run(self, ticks, sensor=lambda x: x, **request):
        xs, us = [], []
        for _ in range(ticks):
            xs.append(self.x)
            us.append(self.controller.step(sensor(self.x), **request))
            self.modes.append(self.controller._engine.mode)
            self.advance(us[-1])
        return np.array(xs), np.array(us)

    def advance(self, u):
        self.x = self.A @ self.x + self.B @ u + self.load + self.noise * self.rng.standard_normal(len(self.x))

    def excess(self, ticks, **request):
        """Cost over the next ticks, above that of the known-model LQR on the same noise."""
        Q, R = np.eye(len(self.A)), self.price * np.eye(self.B.shape[1])
        P = linalg.solve_discrete_are(self.A, self.B, Q, R)
        K = -np.linalg.solve(R + self.B.T @ P @ self.B, self.B.T @ P @ self.A)
        start, best = (self.x, self.rng.bit_generator.state), 0.0
        for _ in range(ticks):
            u = K @ self.x
            best += self.x @ self.x + u @ R @ u
            self.advance(u)
        self.x, self.rng.bit_generator.state = start
        xs, us = self.run(ticks, **request)
        return ((xs**2).sum() + self.price * (us**2).sum()) / best - 1

    @property
    def status(self):
        return self.controller.status()


@pytest.fixture
def loop():
    return Loop


@pytest.fixture
def coupled():
    """Three slow coupled states and two inputs."""
    return lambda **options: Loop(
        [[0.95, 0.1, 0], [0, 0.9, 0.1], [0, -0.1, 0.85]], [[0.1, 0], [0, 0.15], [0.1, 0.05]], **options
    )


class Process:
    """Outputs that answer each input, and each measured disturbance, with a gain, lags, a zero and a dead time.

    A `lag` of infinity is an integrator. The unmeasured `load` adds to the inputs.
    """

    def __init__(
        self, gain=1.0, lag=10, second_lag=0, zero=0, delay=0, noise=0.1, quantum=0, rest=50, u_rest=50, disturbances=0,
        sampled_every=1,
    ):  # fmt: skip
        self.sampled_every, self.reading = sampled_every, None
        self.gain, self.noise, self.quantum, self.rest, self.u_rest = np.atleast_2d(gain), noise, quantum, rest, u_rest
        self.keep = np.exp(-1 / np.asarray(lag, dtype=float))
        self.second, self.zero = np.exp(-1 / second_lag) if second_lag else 0.0, zero
        self.delay = np.broadcast_to(delay, self.gain.shape)
        self.pushes = np.zeros((self.delay.max() + 1, self.gain.shape[1]))
        self.first, self.z, self.y = np.zeros(self.gain.shape), np.zeros(self.gain.shape), np.zeros(len(self.gain))
        self.load, self.d, self.t, self.modes, self.rng = 0.0, np.zeros(disturbances), 0, [], np.random.default_rng(0)

    def start(self, plant=None, cost=None, weight=1.0, move_price=0.01, **learning):
        states, drives = self.gain.shape
        told = {"states": states, "inputs": drives - len(self.d), "disturbances": len(self.d), "u_min": 0, "u_max": 100}
        usual = [{"kind": "l1", "on": "x", "weight": weight}, {"kind": "quadratic", "on": "du", "weight": move_price}]
        self.config = {
            "plant": told | {"u_rest": self.u_rest, "setpoint": self.rest} | (plant or {}),
            "cost": cost or usual,
            "learning": {"probe": 10} | learning,
        }
        self.controller = Controller.from_config(self.config)
        return self

    def change(self, gain=None, delay=None):
        """From now on. The actions that are under way stay so."""
        self.gain = self.gain if gain is None else np.atleast_2d(gain)
        if delay is not None:
            self.delay, self.pushes = (
                np.broadcast_to(delay, self.gain.shape),
                np.pad(self.pushes, ((0, delay), (0, 0)), "edge"),
            )

    def read(self):
        if self.reading is None or self.t % self.sampled_every == 0:
            x = self.rest + self.y + self.noise * self.rng.standard_normal(len(self.y))
            self.reading = self.quantum * np.round(x / self.quantum) if self.quantum else x
        return self.reading.tolist()

    def advance(self, u):
        self.pushes = np.vstack([np.r_[np.add(u, self.load - self.u_rest), self.d], self.pushes[:-1]])
        arrived = self.gain * self.pushes[self.delay, np.arange(self.gain.shape[1])]
        self.first = self.second * self.first + (1 - self.second) * arrived
        before, self.z = self.z, self.keep * self.z + np.where(self.keep < 1, 1 - self.keep, 1.0) * self.first
        self.y, self.t = (self.z + self.zero * (self.z - before)).sum(1), self.t + 1
        return self.rest + self.y

    def run(self, ticks, sensor=lambda x: x, setpoint=None, **request):
        """The true outputs and the actions."""
        xs, us = [], []
        setpoint = None if setpoint is None else np.broadcast_to(setpoint, self.y.shape)
        for _ in range(ticks):
            xs.append(self.rest + self.y)
            us.append(self.controller.step(sensor(self.read()), setpoint=setpoint, d=self.d, **request))
            self.modes.append(self.controller._engine.mode)
            self.advance(us[-1])
        return np.array(xs), np.array(us)

    def twin(self):
        """A controller made from this one's stored state."""
        other = Controller.from_config(self.config)
        other._engine.restore(codec.unpack(codec.pack(self.controller._engine.state())))
        return other

    @property
    def model(self):
        return self.controller._engine.model()


@pytest.fixture
def process():
    return Process


class Rig:
    """command → stem → valve → dead time → two lags → curve → sensor. If it is `flowing`, a measured flow divides the
    gain and all the times.
    """

    def __init__(
        self, stem=lambda u, at: u, valve=float, curve=float, speed=lambda z, push: 1.0, delay=3, noise=0.1,
        relative_noise=0.0, flowing=False,
    ):  # fmt: skip
        self.stem, self.valve, self.curve, self.speed, self.delay = stem, valve, curve, speed, delay
        self.noise, self.relative_noise, self.flowing = noise, relative_noise, flowing
        self.at = self.first = self.second = 50.0
        self.pushes, self.flow, self.rng = [50.0] * 40, 1.0, np.random.default_rng(0)

    def start(self, plant=None):
        told = {"states": 1, "inputs": 1, "disturbances": int(self.flowing), "u_min": 0, "u_max": 100}
        cost = [{"kind": "l1", "on": "x"}, {"kind": "quadratic", "on": "du", "weight": 0.01}]
        told |= {"u_rest": 50, "setpoint": 50} | (plant or {})
        self.config = {"plant": told, "cost": cost, "learning": {"probe": 10}}
        self.controller = Controller.from_config(self.config)
        return self

    def primed(self, plant=None, ticks=600):
        """By a log in which someone has moved the input all over its range."""
        engine, rows, level = self.start(plant).controller._engine, [], 50.0
        for t in range(ticks):
            level = self.rng.uniform(20, 80) if t % 30 == 29 else level
            self.flow = 1 + 0.4 * self.flowing * np.sin(t / 70)
            rows.append((self.read()[0], u := level + 6 * np.sin(t / 3.1) + self.rng.normal(), self.flow))
            self.advance([u])
        xs, us, flows = np.hsplit(np.array(rows), 3)
        engine.prime(xs, us, flows if self.flowing else None)
        while engine.due:
            self.controller._solve_inline()
        return self

    def frozen(self):
        self.controller.freeze()
        return self

    @property
    def d(self):
        return [self.flow] if self.flowing else None

    def read(self):
        x = self.curve(self.second)
        return [x + (self.noise + self.relative_noise * x) * self.rng.standard_normal()]

    def advance(self, u):
        self.at = self.stem(u[0], self.at)
        self.pushes = [self.valve(self.at), *self.pushes[:-1]]
        push = np.interp(self.delay / self.flow, range(40), self.pushes) / self.flow
        self.first += (1 - np.exp(-self.flow * self.speed(self.first, push) / 10)) * (push - self.first)
        self.second += 0.5 * (self.first - self.second)

    def run(self, ticks, setpoint):
        """The true outputs and the actions."""
        rows = []
        for _ in range(ticks):
            u = self.controller.step(self.read(), setpoint=[setpoint], d=self.d)
            rows.append((self.curve(self.second), u[0]))
            self.advance(u)
        return np.transpose(rows)


@pytest.fixture
def rig():
    return Rig
