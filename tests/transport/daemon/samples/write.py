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


def write(folder, profile):
    service = {"state_dir": "state", "lockstep": True}
    config = {"version": 1, "plant": PLANT, "cost": COST, "learning": {"profile": profile, "memory": 2}}
    with tempfile.TemporaryDirectory() as scratch:
        with launch(config | {"service": service}, scratch) as daemon, Client(daemon.endpoint) as client:
            x = 0.0
            for t, noise in enumerate(np.random.default_rng(0).normal(0, 0.1, 60)):
                cost = [COST[0] | {"weight": 2.0}, COST[1]] if t >= 30 else None
                x = 0.9 * x + 0.5 * client.step([x], cost)[0] + noise
            client.set_setpoint([0.5])
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(scratch, folder, ignore=shutil.ignore_patterns("lock", "*.log"))


if __name__ == "__main__":
    for name in "practical", "paper":
        write(Path(__file__).parent / sys.argv[1] / name, name)
