"""Plants derived from their physics, as deviations from an operating point. A new plant is one entry of BUNDLED."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from dapctl.arrays import Tree

GRAVITY = 9.81


def quadruple_tank() -> Tree:
    area, levels = 30.0, np.array([14.0, 13.0, 2.0, 1.6])  # cm², cm
    holes = np.array([0.08, 0.07, 0.07, 0.06])  # cm²
    pump, lower_share = 3.2, 0.65  # cm³/s for each volt; the rest goes to the upper tank across
    # Torricelli: the outflow is hole · √(2 g h).
    drain = holes / area * np.sqrt(100 * GRAVITY / (2 * levels))
    A = -np.diag(drain) + np.diag(drain[2:], 2)
    B = pump / area * np.array([[lower_share, 0], [0, lower_share], [0, 1 - lower_share], [1 - lower_share, 0]])
    return _sampled(A, B, dt=5.0, noise=[0.08, 0.08, 0.04, 0.04], limit=3.0, probe=0.25) | {
        "description": "Four water levels (cm), two pumps (V); the upper tanks drain into the lower ones",
        "cost": _quadratic([1.0, 1.0, 0.1, 0.1], 0.1),
    }


def dc_motor() -> Tree:
    inertia, friction, torque_constant = 2e-3, 1e-3, 0.08  # kg m², N m s, N m/A
    resistance, inductance = 1.2, 0.02  # Ω, H
    A = [[-friction / inertia, torque_constant / inertia], [-torque_constant / inductance, -resistance / inductance]]
    return _sampled(A, [[0.0], [1 / inductance]], dt=0.01, noise=[0.3, 0.05], limit=12.0, probe=1.0) | {
        "description": "Shaft speed (rad/s) and current (A), driven by voltage; a bounded load torque",
        "noise": {"kind": "bounded"},
        "cost": _quadratic([1.0, 0.02], 0.03),
    }


def spring_chain(masses: int = 3, actuators: int = 2) -> Tree:
    stiffness, damping = 4.0, 0.3  # N/m and N s/m, for masses of 1 kg
    springs = stiffness * (np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses))
    A = np.block([[np.zeros((masses, masses)), np.eye(masses)], [springs, -damping * np.eye(masses)]])
    pushed = np.linspace(0, masses - 1, actuators).round().astype(int)
    B = np.eye(2 * masses)[:, masses + pushed]
    return _sampled(A, B, dt=0.2, noise=[0.005] * masses + [0.05] * masses, limit=3.0, probe=0.2) | {
        "description": "Positions (m) and speeds of masses on springs between two walls; forces (N) on some of them",
        "cost": _quadratic([4.0] * masses + [1.0] * masses, 0.2),
    }


def building() -> Tree:
    air, walls = 1.5, 12.0  # heat capacities, kWh/K
    air_to_walls, air_to_outside, walls_to_outside = 0.9, 0.15, 0.1  # kW/K
    A = [
        [-(air_to_walls + air_to_outside) / air, air_to_walls / air],
        [air_to_walls / walls, -(air_to_walls + walls_to_outside) / walls],
    ]
    plant = _sampled(np.divide(A, 3600), [[1 / air / 3600], [0.0]], dt=3600.0, noise=[0.05, 0.02], limit=6.0, probe=1.0)
    plant["config"]["plant"]["lags"] = 3
    return plant | {
        "description": "Air and wall temperatures (K), a heat pump (kW), and the sun as a daily load",
        "noise": {"kind": "periodic", "period": 24, "amplitude": [0.8, 0.06]},
        "cost": _quadratic([1.0, 0.0], 0.02),
    }


def cart_pole() -> Tree:
    cart, bob, length = 1.0, 0.2, 0.6  # kg, kg, m
    A = np.eye(4, k=2)
    A[2:, 1] = -bob * GRAVITY / cart, (cart + bob) * GRAVITY / (cart * length)
    B = [[0.0], [0.0], [1 / cart], [-1 / (cart * length)]]
    plant = _sampled(A, B, dt=0.05, noise=[0.001, 0.001, 0.01, 0.02], limit=15.0, probe=0.5)
    plant["config"]["plant"]["gain"] = [[0.5, 20.0, 1.0, 3.0]]  # It keeps the pole up, and no more.
    return plant | {
        "description": "Unstable: a pole (rad) balanced on a cart (m), and their speeds; a force (N) on the cart",
        "cost": _quadratic([20.0, 20.0, 1.0, 1.0], 0.1),
    }


def mixing_tank() -> Tree:
    area, level, flow = 0.5, 1.0, 0.004  # m², m, m³/s
    hot, cold = 30.0, -20.0  # K above the tank's temperature
    volume, litre = area * level, 1e-3
    A = np.diag([-flow / (2 * volume), -flow / volume])
    B = litre * np.array([[1 / area, 1 / area], [hot / volume, cold / volume]])
    return _sampled(A, B, dt=10.0, noise=[0.004, 0.15], limit=1.5, probe=0.2) | {
        "description": "Level (m) and temperature (K), hot and cold inflows (l/s); heavy-tailed noise, drawn costs",
        "noise": {"kind": "heavy_tailed"},
        "cost": [
            {"kind": "l1", "on": "x", "weight": [40.0, 1.0], "target_std": [0.0, 0.05], "weight_spread": 0.5},
            {"kind": "hinge", "on": "x", "weight": [0.0, 4.0], "target": [0.0, 0.2]},
            {"kind": "quadratic", "on": "u", "weight": [1.0, 0.5], "weight_spread": 0.5},
        ],
    }


BUNDLED: dict[str, Callable[[], Tree]] = {
    plant.__name__: plant for plant in (quadruple_tank, dc_motor, spring_chain, building, cart_pole, mixing_tank)
}


def _sampled(A: ArrayLike, B: ArrayLike, dt: float, noise: list[float], limit: float, probe: float) -> Tree:
    """dx/dt = A x + B u, with u held for dt. `noise` is the standard deviation of each state's disturbance a tick."""
    dx, du = np.shape(B)
    held = linalg.expm(dt * np.vstack([np.hstack([A, B]), np.zeros((du, dx + du))]))
    plant = {"states": dx, "inputs": du, "u_min": -limit, "u_max": limit}
    return {
        "dt": dt,
        "A": held[:dx, :dx],
        "B": held[:dx, dx:],
        "noise_cov": np.diag(np.square(noise)),
        "config": {"plant": plant, "learning": {"probe": probe}},
    }


def _quadratic(on_x: list[float], on_u: float) -> list[Tree]:
    return [{"kind": "quadratic", "on": "x", "weight": on_x}, {"kind": "quadratic", "on": "u", "weight": on_u}]
