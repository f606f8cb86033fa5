"""Configurations, checkpoints and journals of earlier releases still open. `samples/write.py` made them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from dapctl import Controller
from dapctl.config import load_config
from dapctl_transport.storage import StateFolder, read_journal

SAMPLES = sorted((Path(__file__).parent / "samples").glob("format-*/*"))


@pytest.fixture(params=SAMPLES, ids=lambda path: f"{path.parent.name}-{path.name}")
def sample(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "sample")


def test_there_are_samples():
    assert len(SAMPLES) >= 2


def test_a_checkpoint_loads_and_learning_goes_on(sample):
    controller = Controller.from_config(sample / "loop.toml")
    controller.load(sample / "state" / "checkpoint-00000002.ckpt")
    before = controller.status()
    assert (before["steps"], before["setpoint"]) == (60, [0.5])
    x = 0.0
    for noise in np.random.default_rng(1).normal(0, 0.1, 60):
        x = 0.9 * x + 0.5 * controller.step([x])[0] + noise
    assert controller.status()["policy"] > before["policy"] > 0
    assert controller.status()["solve_failures"] == 0


def test_a_journal_reads_and_rebuilds_the_state(sample):
    steps = read_journal(sample / "state").steps
    assert steps["t"].tolist() == list(range(60))
    assert np.isfinite(steps["cost"][:-1]).all()
    (sample / "state" / "checkpoint-00000002.ckpt").unlink()
    with StateFolder(load_config(sample / "loop.toml")) as folder:
        found = folder.recover()
    assert not found.damage
    assert (found.engine.steps, found.engine.policy, found.engine.setpoint) == (60, steps["policy"][-1], [0.5])
