"""Configurations, checkpoints and journals of earlier releases still open. `samples/write.py` made them."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

from dapctl import Controller
from dapctl.config import load_config
from dapctl_transport import Client
from dapctl_transport.cli.replay import replay
from dapctl_transport.storage import StateFolder, read_journal

ROOT = Path(__file__).parent / "samples"
SAMPLES = sorted([*ROOT.glob("format-*/paper"), *ROOT.glob("format-*/practical")])


@pytest.fixture(params=SAMPLES, ids=lambda path: f"{path.parent.name}-{path.name}")
def sample(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "sample")


def test_there_are_samples():
    assert len(SAMPLES) >= 4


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


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("version", ["format-2", "format-3"])
def test_a_model_with_dead_time_and_a_schedule_under_way_come_back(tmp_path, version, killed):
    sample = shutil.copytree(ROOT / version / "delayed", tmp_path / "sample")
    if killed:
        (sample / "state" / "checkpoint-00000002.ckpt").unlink()
    with StateFolder(load_config(sample / "loop.toml")) as folder:
        found = folder.recover()
    status = found.engine.status()
    assert not found.damage
    assert (status["steps"], status["mode"], status["setpoint"]) == (90, "auto", [3.0])
    assert status["lags"] > 6
    assert "setpoint" in status["ahead"]
    assert read_journal(sample / "state").steps["d"].max() == 0.2


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("version", ["format-1", "format-2"])
def test_an_upgraded_daemon_goes_on_in_auto_and_replay_says_what_it_cannot_reproduce(
    tmp_path, serve, capsys, version, killed
):
    sample = shutil.copytree(ROOT / version / "practical", tmp_path / "sample")
    if killed:
        (sample / "state" / "checkpoint-00000002.ckpt").unlink()
    daemon = serve(tomllib.loads((sample / "loop.toml").read_text()), state_dir=str(sample / "state"))
    with Client(daemon.endpoint) as client:
        u = client.step([-1.0])
        assert (client.mode, client.status()["steps"]) == ("auto", 61)
        assert u[0] > 1, "it knows which way to push"
    daemon.stop()

    replay(sample / "state", csv=tmp_path / "steps.csv")
    said = capsys.readouterr().out
    assert "60 steps were served by an earlier release" in said
    assert "All 1 later steps were reproduced exactly" in said
    assert len((tmp_path / "steps.csv").read_text().splitlines()) == 62
