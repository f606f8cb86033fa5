"""What `dapctl prime` says about a log agrees with what it has learned from it, and uses the signals' names."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

from dapctl.config import load_config
from dapctl.linear import LinearModel
from dapctl_transport.cli import app
from dapctl_transport.daemon.launch import to_toml
from dapctl_transport.model_text import model_lines
from dapctl_transport.priming.excitation import faults
from dapctl_transport.priming.logs import LogError, Recording
from dapctl_transport.storage import StateFolder

PLANT = {"states": 1, "inputs": 1, "period": 1.0, "u_min": 0.0, "u_max": 100.0}
NAMED = {"x_names": ["Oven (°C)"], "u_names": ["Heater (%)"]}


def lag(u, ticks):
    pole = np.exp(-1 / ticks)
    return lfilter([0, 1 - pole], [1, -pole], u)


def steps(rows, hold):
    rng = np.random.default_rng(0)
    return np.repeat(rng.uniform(0, 100, rows // hold), hold), rng.normal(size=rows)


def table(x, u, head="time,oven,heater\n"):
    return head + "".join(
        f"{t},{a:.4f},{b:.4f}\n".replace("nan", "") for t, (a, b) in enumerate(zip(x, u, strict=True))
    )


@pytest.fixture
def prime(tmp_path):
    def prime(log, *options, text=False, plant=NAMED):
        config = {
            "plant": PLANT | plant,
            "cost": [{"kind": "quadratic", "on": "xu"}],
            "service": {"state_dir": "state"},
        }
        (tmp_path / "loop.toml").write_text(to_toml(config))
        (tmp_path / "log.csv").write_text(log)
        words = ["prime", str(tmp_path / "loop.toml"), str(tmp_path / "log.csv"), *options]
        done = CliRunner().invoke(app, words + ["--json"] * (not text), catch_exceptions=False)
        return done.stdout if text else json.loads(done.stdout)

    return prime


@pytest.fixture
def gain(tmp_path):
    def gain():
        with StateFolder(load_config(tmp_path / "loop.toml")) as folder:
            return folder.recover().engine.model().step_responses(5000)[-1, 0, 0]

    return gain


@pytest.mark.parametrize(("rows", "hold", "noise"), [(20_000, 50, 0.1), (200_000, 50, 0.1), (60_000, 10_000, 0)])
def test_steps_excite_however_long_the_log_is(rows, hold, noise):
    u, w = steps(rows, hold)
    x = 0.5 * lag(u, 20) + noise * w
    recording = Recording(np.c_[x], np.c_[u], np.zeros((rows, 0)), ["x"], ["u"], [], rows, None, None, False, [])
    assert faults(recording, 1) == [None]


def test_two_slow_tanks_get_the_verdict_of_their_fit(prime, gain):
    u, w = steps(3000, 5)
    result = prime(table(25 + 0.5 * lag(lag(u - 50, 300), 300) + 0.05 * w, u))
    assert gain() == pytest.approx(0.5, rel=0.15)
    assert (result["excited"], result["mode"], result["warnings"]) == (True, "auto", [])
    assert result["confidence"] > 0.7


def test_a_strong_input_is_not_blamed_for_what_the_noise_hides(prime):
    u, w = steps(3000, 100)
    result = prime(table(25 + 0.5 * lag(lag(u - 50, 1000), 1000) + 0.5 * w, u))
    assert result["excited"]
    unclear = result["model"]["pairs"][0]["kind"] in ("none", "unclear")
    assert any("moves enough" in warning for warning in result["warnings"]) == unclear


@pytest.mark.parametrize("told", [False, True], ids=["by the log", "by the option"])
def test_a_step_test_is_learned_from(prime, gain, told):
    u, w = np.full(800, 50.0), steps(800, 1)[1]
    x = 21 + 0.6 * lag(np.r_[np.zeros(15), u[15:]], 150) + 0.05 * w
    if told:
        assert "--u-before" in prime(table(x, u))["failure"]
        result = prime(table(x, u), "--u-before", "0")
    else:
        result = prime(table(x, u, f"time,oven,heater\n0,{x[0]:.4f},0\n"))
    assert (result["excited"], result["warnings"]) == (True, [])
    assert result["dead_times"][0][0] == pytest.approx(15, abs=1)
    assert gain() == pytest.approx(0.6, rel=0.05)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_the_gain_of_a_step_test_is_not_mixed_up_with_the_level_at_rest(prime, gain, noise):
    u = np.r_[0, np.full(800, 50.0)]
    log = table(21 + 0.6 * lag(lag(u, 140), 20) + noise * steps(801, 1)[1], u)
    assert prime(log, *["--u-before", "0"] * bool(noise))["warnings"] == []
    assert gain() == pytest.approx(0.6, rel=0.1)


def test_a_step_within_the_first_dead_time_is_not_called_faint(prime, gain):
    u = np.r_[np.zeros(10), np.full(800, 50.0)]
    result = prime(table(21 + 0.6 * lag(np.r_[np.zeros(15), u[:-15]], 150) + 0.05 * steps(810, 1)[1], u))
    assert gain() == pytest.approx(0.6, rel=0.1)
    assert result["excited"]


def test_a_slow_sensor_is_learned_from(prime, gain):
    u, w = steps(900, 30)
    result = prime(table(np.where(np.arange(900) % 4, np.nan, 0.5 * lag(u, 20) + 0.1 * w), u))
    assert (result["gaps"], result["warnings"]) == (0, [])
    assert gain() == pytest.approx(0.5, rel=0.03)


def short_log(head, scale=1.0):
    u, w = steps(60, 2)
    return table(0.5 * lag(u, 3) + 0.1 * w, scale * u, head)


@pytest.mark.parametrize(
    ("head", "options", "columns"),
    [
        ("time,oven,HEATER [%]\n", [], ["oven", "HEATER [%]"]),
        ("time,oven,Q1\n", ["--u", "heater=Q1"], ["oven", "Q1"]),
        ("time,T1,Q1\n", ["--x", "T1", "--u", "3"], ["T1", "Q1"]),
    ],
)
def test_the_configured_names_find_the_columns_and_stand_in_messages(prime, head, options, columns):
    result = prime(short_log(head, scale=2), *options)
    assert result["x"] + result["u"] == columns
    assert result["warnings"][0].startswith("'Heater (%)' runs from")
    assert "Oven" in prime(short_log(head), *options, "--dry-run", text=True)


def test_the_summary_shows_the_model_that_was_stored(prime, tmp_path):
    shown = prime(short_log("time,oven,heater\n"), text=True)
    config = load_config(tmp_path / "loop.toml")
    with StateFolder(config) as folder:
        stored = LinearModel.from_tree(folder.recover().engine.portrait(), config.plant)
    assert "\n".join(model_lines(stored)) in shown
    assert all(word in shown for word in ("Heater -> Oven", "°C/%", "±", "phase margin"))


def test_columns_in_the_wrong_order_are_pointed_out(prime):
    warnings = prime(short_log("time,oven,heater\n"), "--x", "heater", "--u", "oven")["warnings"]
    assert any(warning.startswith("'Oven (°C)' is read from 'heater'") for warning in warnings)


def test_without_names_the_options_are_asked_for(prime):
    with pytest.raises(LogError, match=r"give --x once.* plant\.x_names"):
        prime(short_log("time,oven,heater\n"), plant={})
