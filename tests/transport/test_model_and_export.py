"""`dapctl model` and `dapctl export`, on a running daemon and on what it has stored."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from dapctl import ConfigError, Controller
from dapctl.config import load_config
from dapctl.linear import LinearModel
from dapctl.model import Model
from dapctl.portrait import Portrait
from dapctl_transport import Client
from dapctl_transport.cli import app
from dapctl_transport.model_text import model_lines

PLANT = {
    "states": 1,
    "inputs": 1,
    "u_min": -2,
    "u_max": 2,
    "period": 60,
    "x_names": ["Room (°C)"],
    "u_names": ["Q (W)"],
}
CONFIG = {"plant": PLANT, "cost": [{"kind": "quadratic", "on": "xu"}]}


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_a_daemon_its_folder_and_a_checkpoint_give_the_same_model_and_policy(serve, tmp_path, wait_for):
    state, saved = tmp_path / "state", tmp_path / "saved"
    daemon = serve(CONFIG, lockstep=True, state_dir=str(state))
    assert run("model", "--connect", daemon.endpoint).exit_code == 1
    rng, x, twin = np.random.default_rng(0), np.zeros(1), Controller.from_config(CONFIG)
    with Client(daemon.endpoint) as client:
        for _ in range(60):
            twin.step(x)
            x = 0.5 * x + client.step(x) + 0.01 * rng.normal()
        client.freeze()
    twin.save(saved)

    asked = json.loads(run("model", "--connect", daemon.endpoint, "--json").stdout)
    assert [*asked["A"], *asked["B"], *asked["C"]] == pytest.approx(np.array([[0.5], [1], [1]]), abs=0.1)
    assert asked["dt"] == 60
    assert asked == json.loads(run("model", saved, "--json").stdout)
    wait_for(lambda: run("model", state, "--json").stdout == json.dumps(asked) + "\n")
    text = run("model", state).stdout
    assert "Q -> Room" in text
    assert "°C/W" in text
    assert "phase margin" in text

    for source in state, saved:
        run("export", source, "--output", source.with_suffix(".c"))
    assert state.with_suffix(".c").read_bytes() == saved.with_suffix(".c").read_bytes()
    run("export", daemon.config_path, "--output", tmp_path / "configured.c")
    assert (tmp_path / "configured.c").read_bytes() == state.with_suffix(".c").read_bytes()
    assert json.loads(run("model", daemon.config_path, "--json").stdout) == asked
    assert "after 60 steps" in state.with_suffix(".c").read_text(encoding="utf-8")
    with pytest.raises(ConfigError, match="holds what was learned"):
        run("export", saved, "--output", saved)
    with pytest.raises(ConfigError, match="does not start like a checkpoint"):
        run("model", state.with_suffix(".c"))


def test_of_a_large_plant_each_output_keeps_a_row():
    rng = np.random.default_rng(0)
    model = Model.of_theta(np.column_stack([0.5 * np.eye(30), rng.normal(size=(30, 6)), np.zeros(30)]), 6)
    portrait = Portrait(model, 0.01 * rng.normal(size=(16, 30, 36)), None)
    found = LinearModel(portrait, load_config({"plant": {"states": 30, "inputs": 6}}).plant)
    some, every = ([line for line in model_lines(found, everything=flag) if "->" in line] for flag in (False, True))
    assert (len(some), len(every)) == (48, 180)
    assert len({line.split()[2] for line in some}) == 30
