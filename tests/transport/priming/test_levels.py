"""`dapctl prime` gives the gain that a log's own levels show, or says why it cannot; and it draws what it found."""

import json
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

from dapctl.config import load_config
from dapctl.linear import LinearModel
from dapctl_sim.bench.priming import generated, tally, trial
from dapctl_transport.cli import app
from dapctl_transport.daemon.launch import to_toml
from dapctl_transport.priming import prime as priming
from dapctl_transport.priming.curve import fit_curves
from dapctl_transport.priming.excitation import Fault, faults
from dapctl_transport.priming.logs import LogError, LogFormat, Recording
from dapctl_transport.priming.prime import prime_from_log
from dapctl_transport.priming.simulation import simulated
from dapctl_transport.storage import StateFolder

STEP = np.r_[0, np.full(799, 50.0)]


def lag(u, ticks):
    pole = np.exp(-1 / ticks)
    return lfilter([0, 1 - pole], [1, -pole], u)


def noise(size, rows=800, seed=0):
    return size * np.random.default_rng(seed).standard_normal(rows)


def coarse(x, step=0.32):
    return step * np.round(x / step)


def recorded(x, u):
    return Recording(np.c_[x], np.c_[u], np.zeros((len(x), 0)), ["x"], ["u"], [], len(x), None, None, False, [])


def holds(interval, truth):
    return interval.low <= truth <= interval.high


OVEN = 21 + 0.7 * lag(lag(STEP, 140), 20)


@pytest.fixture
def files(tmp_path):
    def files(x, u, **plant):
        x, u = np.c_[x], np.c_[u]
        plant = {"states": x.shape[1], "inputs": u.shape[1], "period": 1.0, "u_min": -100.0, "u_max": 100.0} | plant
        config = {"plant": plant, "cost": [{"kind": "quadratic", "on": "xu"}], "service": {"state_dir": "state"}}
        (tmp_path / "loop.toml").write_text(to_toml(config))
        xs, us = [f"x{i}" for i in range(x.shape[1])], [f"u{j}" for j in range(u.shape[1])]
        table, header = np.c_[np.arange(len(x)), x, u], ",".join(["time", *xs, *us])
        np.savetxt(tmp_path / "log.csv", table, "%.6g", ",", header=header, comments="")
        return tmp_path / "loop.toml", tmp_path / "log.csv", xs, us

    return files


@pytest.fixture
def prime(files):
    def prime(x, u, store=False, **plant):
        config, log, xs, us = files(x, u, **plant)
        return prime_from_log(load_config(config), log, xs, us, LogFormat(), store=store)

    return prime


@pytest.mark.parametrize("period", [1.0, 5.0, 20.0])
def test_a_step_in_the_second_row_gives_the_same_model_at_any_period(prime, period):
    result = prime(coarse(OVEN), STEP, period=period)
    (pair,) = result["model"].pairs
    assert (pair.kind, result["suggested_period"]) == ("settles", None)
    assert all("A fitted curve" in warning for warning in result["warnings"])
    assert holds(pair.gain, 0.7)
    assert pair.gain.high - pair.gain.low < 0.14
    assert pair.time_constant.value + pair.dead_time.value == pytest.approx(162, rel=0.15)
    assert "taken to have settled with 'u0' at 0" in result["notes"][0]


def test_a_step_that_does_nothing_is_not_given_the_noise_of_the_first_reading(prime):
    result = prime(np.r_[2.0, noise(1, 299)], STEP[:300])
    assert result["model"].pairs[0].kind in ("none", "unclear")
    assert result["mode"] == "probing"


@pytest.mark.parametrize("period", [1.0, 3.0])
def test_a_warm_up_under_a_fast_controller_stores_the_gain_of_its_levels(prime, tmp_path, period):
    rig, table = generated("warm-up under a fast PID", 7)
    result = prime(table[:, 1], table[:, 2], store=True, period=period)
    assert holds(result["model"].pairs[0].gain, rig.gain)
    config = load_config(tmp_path / "loop.toml")
    with StateFolder(config) as folder:
        stored = LinearModel.from_tree(folder.recover().engine.portrait(), config.plant)
    assert stored.pairs[0].gain.value == pytest.approx(rig.gain, rel=0.1)


def test_a_redrawn_state_shows_no_made_up_interval_and_a_shared_folder_is_doubted(files, monkeypatch):
    taught = priming.lesson_of
    monkeypatch.setattr(priming, "lesson_of", lambda *given: replace(taught(*given), redrawn=(0,)))
    config, log, xs, us = files(coarse(OVEN), STEP, period=20.0)
    (twin := config.with_name("twin.toml")).write_text(config.read_text())
    first, second = (prime_from_log(load_config(file), log, xs, us, LogFormat(), store=True) for file in (config, twin))
    for result in first, second:
        assert (result["confidence"], result["model"].pairs[0].time_constant.low) == (None, None)
        assert "made-up noise" in " ".join(result["warnings"])
        assert ("may be another loop's" in " ".join(result["warnings"])) == (result is second)
    assert holds(first["model"].pairs[0].gain, 0.7)
    assert second["model"].pairs[0].gain.low is None


def test_an_unstable_plant_is_not_taken_for_the_stable_one_that_its_levels_suggest(prime):
    x, u, z = noise(0.01, 600), np.zeros(600), 0.0
    for t in range(600):
        x[t] += z
        u[t] = 3 * (t // 150 % 2 - x[t])
        z = 1.05 * z + 0.1 * u[t]
    assert prime(x, u, gain=[[-3.0]])["model"].pairs[0].kind == "unstable"


def test_a_slow_coupling_is_not_called_absent(prime):
    t = np.arange(400)
    u = np.c_[80.0 * ((t > 10) & (t < 150)), 60.0 * (t > 220)]
    own, cross = lag(lag(u.T, 120), 15).T, lag(lag(u.T, 150), 150).T[:, ::-1]
    wander = np.cumsum(np.c_[noise(0.05, 400, 1), noise(0.05, 400, 2)], axis=0)
    pairs = prime(20 + 0.5 * own + 0.2 * cross + wander + noise(0.1, 400)[:, None], u)["model"].pairs
    assert "none" not in [pair.kind for pair in pairs]


CURVES = {
    "a spike": (np.where(np.arange(800) == 300, 85.0, OVEN), 0.7),
    "an inverse response": (2 * lag(STEP, 60) - lag(STEP, 10), 1.0),
    "a long dead time": (-lag(np.r_[np.zeros(150), STEP[:-150]], 80), -1.0),
    "a slow sensor": (np.where(np.arange(800) % 5, np.nan, OVEN), 0.7),
    "an integrator": (0.001 * np.cumsum(lag(STEP, 10)), None),
}


@pytest.mark.parametrize("case", CURVES)
def test_a_curve_finds_the_gain_if_there_is_one(case):
    x, gain = CURVES[case]
    (curve,) = fit_curves(recorded(x + noise(0.1), STEP))
    found = curve.clear_gain(0)
    assert (found and found.value) == (gain and pytest.approx(gain, rel=0.02))


def test_the_interval_of_a_curve_allows_for_a_drift_that_the_step_hides():
    held = 0
    for seed in range(10):
        rig, table = generated("step test, drift", seed)
        held += holds(fit_curves(recorded(table[:, 1], table[:, 2]))[0].gains[0], rig.gain)
    assert held >= 8


def test_the_benchmark_counts_an_interval_that_holds():
    row = tally([trial("step test, coarse sensor", 1), {"gain": 2.0, "ends": [1.5, 2.5], "feedback": True}])
    assert (row["gain given"], row["held"], row["feedback"]) == (2, 1, 1)


AS_LOGGED = {
    "exactly": lambda x, u: (x, u),
    "rounded": lambda x, u: (coarse(x, np.ptp(x) / 15), coarse(u, np.ptp(u) / 40)),
    "by another sensor": lambda x, u: (x + noise(0.1 * x.std(), len(x)), u),
    "seldom": lambda x, u: (x[::5], u[::5]),
}


@pytest.mark.parametrize("how", AS_LOGGED)
def test_feedback_is_told_from_setpoint_steps_however_it_was_logged(how):
    for case, fault in ("fixed setpoint, sticking valve", Fault.FEEDBACK), ("setpoint steps, drift", None):
        table = generated(case, 1)[1]
        assert faults(recorded(*AS_LOGGED[how](table[:, 1], table[:, 2])), 3) == [fault]


def test_feedback_alone_gives_no_gain_and_puts_no_model_in_control(prime):
    table = generated("fixed setpoint, sticking valve", 9)[1]
    result = prime(*AS_LOGGED["rounded"](table[:, 1], table[:, 2]), store=True)
    (pair,) = result["model"].pairs
    assert (pair.kind, pair.gain, result["mode"], result["excited"]) == ("unclear", None, "probing", False)
    assert "only feedback" in result["warnings"][0]


@pytest.mark.parametrize(("ticks", "dead_time", "period"), [(400, 0, 10), (80, 150, 5)])
def test_a_period_that_is_far_too_short_gets_a_better_one(prime, ticks, dead_time, period):
    u = np.r_[np.zeros(50), np.full(1200, 50.0)]
    result = prime(0.7 * lag(np.r_[np.zeros(dead_time), u][: len(u)], ticks) + noise(0.1, len(u)), u)
    assert result["suggested_period"] == period
    assert f"period = {period} " in result["notes"][-1]
    assert holds(result["model"].pairs[0].gain, 0.7)


def test_the_simulation_follows_a_right_model_across_a_gap(prime):
    u = np.repeat(np.random.default_rng(0).uniform(0, 100, 12), 10)
    x = 5 + 0.5 * lag(u, 8)
    model = prime(x + noise(0.02, 120), u)["model"]
    x[55], u[55] = np.nan, np.nan
    np.testing.assert_allclose(simulated(model, recorded(x, u), np.array([np.nan]))[:, 0], x, atol=0.2)


def test_the_picture_shows_names_as_they_are_written(files, tmp_path):
    names = {"x_names": [r"$\nosuch{炉$ <b>"], "u_names": ["_cost $1 & $2"]}
    config, log, _, _ = files(coarse(OVEN), STEP, period=10.0, **names)
    words = ["prime", str(config), str(log), "--x", "x0", "--u", "u0", "--json", "--plot"]

    assert CliRunner().invoke(app, [*words, str(log)]).exit_code == 2
    with pytest.raises(LogError, match="cannot be written"):
        CliRunner().invoke(app, [*words, str(tmp_path / "none" / "fit.png")], catch_exceptions=False)
    assert not list(tmp_path.glob("state/*.ckpt"))

    done = CliRunner().invoke(app, [*words, str(tmp_path / "fit.svg")], catch_exceptions=False)
    assert json.loads(done.stdout)["checkpoint"]
    texts = set(ElementTree.parse(tmp_path / "fit.svg").getroot().itertext())
    assert {*names["x_names"], *names["u_names"], "readings", "the model, from the inputs alone"} <= texts
