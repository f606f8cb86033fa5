from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy import linalg

from dapctl import Controller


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
