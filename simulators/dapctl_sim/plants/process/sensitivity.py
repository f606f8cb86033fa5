"""How near a PID brings a single loop to instability."""

import numpy as np

from dapctl.arrays import Array
from dapctl_sim.plants.process.pid import Tuning
from dapctl_sim.plants.process.transfer import Sampled

_ANGLES = np.pi * np.logspace(-4, 0, 600)
"""Radians a tick."""


def peak_sensitivity(plant: Sampled, tuning: Tuning) -> Array:
    """The largest 1 / |1 + L| of each tuning, on a plant of one input and one output. It does not test stability.

    With Δ = 1 − 1/z, `Pid` feeds back (kp + ki / Δ + kd Δ) / (1 + filter_time Δ).
    """
    z = np.exp(1j * _ANGLES)
    taps = (plant.sources == 0) * z[:, None] ** -plant.delays
    process = np.array(
        [
            plant.C[0] @ np.linalg.solve(at * np.eye(len(plant.A)) - plant.A, plant.B @ tap)
            for at, tap in zip(z, taps, strict=True)
        ]
    )
    delta = 1 - 1 / z
    terms = tuning.proportional + tuning.integral / delta + tuning.derivative * delta
    distances: Array = np.abs(1 + process * terms / (1 + tuning.filter_time * delta))
    return np.asarray(1 / distances.min(-1))
