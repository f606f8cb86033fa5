"""Writes a sample of what this release stores: `python write.py format-N`.

Every later release must open these folders. Once one has been released, add another beside it and leave it as it is.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from dapctl_transport import Client
from dapctl_transport.daemon.launch import launch

PLANT = {"states": 1, "inputs": 1, "period": 0.5, "u_min": -2.0, "u_max": 2.0, "u_rate": 1.5}
COST = [{"kind": "quadratic", "on": "x"}, {"kind": "huber", "on": "u", "weight": 0.1, "delta": 0.5}]


def play_clean(client):
    x = 0.0
    for t, noise in enumerate(np.random.default_rng(0).normal(0, 0.1, 60)):
        cost = [COST[0] | {"weight": 2.0}, COST[1]] if t >= 30 else None
        x = 0.9 * x + 0.5 * client.step([x], cost)[0] + noise
    client.set_setpoint([0.5])


def play_delayed(client):
    """Dead time, a noisy sensor that skips readings, a measured disturbance and a schedule above the ceiling."""
    x, us = 0.0, [0.0] * 6
    for t, noise in enumerate(np.random.default_rng(0).normal(0, 0.01, 90)):
        d = 0.2 * (t // 25 % 2)
        ahead = {"setpoint": [[0.0]] * 5 + [[3.0]] * 50} if t == 70 else None
        us.append(client.step([x + noise if t % 7 < 6 else None], d=[d], ahead=ahead)[0])
        x = 0.9 * x + 0.2 * us.pop(0) + 0.1 * d


def write(folder, plant, learning, play):
    service = {"state_dir": "state", "lockstep": True}
    config = {"version": 1, "plant": plant, "cost": COST, "learning": learning, "service": service}
    with tempfile.TemporaryDirectory() as scratch:
        with launch(config, scratch) as daemon, Client(daemon.endpoint) as client:
            play(client)
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(scratch, folder, ignore=shutil.ignore_patterns("lock", "owner", "*.log"))


if __name__ == "__main__":
    root = Path(__file__).parent / sys.argv[1]
    for name in "practical", "paper":
        write(root / name, PLANT, {"profile": name, "memory": 2}, play_clean)
    write(root / "delayed", PLANT | {"disturbances": 1, "x_ceiling": 1.0}, {}, play_delayed)
