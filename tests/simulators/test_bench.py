import json

import numpy as np
import pytest
from typer.testing import CliRunner

from dapctl import ConfigError
from dapctl_sim.bench import field
from dapctl_sim.bench.baselines import CONTENDERS
from dapctl_sim.bench.embedded import controlled
from dapctl_sim.bench.regret import exponent, marks
from dapctl_sim.bench.speed import latency
from dapctl_sim.bench.speed.resolves import resolve_times
from dapctl_sim.cli import app
from dapctl_sim.plants import World, load_scenario
from dapctl_sim.tables import Table, as_json


def invoke(*arguments):
    done = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def bench(folder, *arguments):
    return json.loads(invoke("bench", "--out", folder, "--jobs", 1, "--json", *arguments))


def test_regret_of_every_contender_on_a_scenario_file(tmp_path):
    path = tmp_path / "mine.json"
    path.write_text(json.dumps(json.loads(invoke("plants", "dc_motor")) | {"name": "$x^$ [b]|<i>"}))
    results = bench(tmp_path, path, "--steps", 200, "--seeds", 2)
    assert results == {"regret": json.loads((tmp_path / "regret.json").read_text())}
    (standings,) = results["regret"]["plants"].values()
    regret = {name: np.array(standing["regret"]) for name, standing in standings.items()}
    assert regret.keys() == CONTENDERS.keys()
    assert (regret["hindsight"] <= 0).all()
    assert (regret["lqr"] < regret["idle"] / 2).all()
    assert r"| $x^$ \[b\]\|\<i\> | no control |" in (tmp_path / "regret.md").read_text()
    assert (tmp_path / "regret.png").read_bytes().startswith(b"\x89PNG")


def test_the_regret_of_no_control_grows_in_proportion_to_time(tmp_path):
    results = bench(tmp_path, "building", "--suite", "growth", "--controller", "idle", "--steps", 10_000, "--seeds", 1)
    assert results["growth"]["plants"]["building"]["idle"]["exponent"] == pytest.approx(1, abs=0.05)


def test_the_exponent_is_that_of_the_last_two_decades():
    ticks = marks(10**6)
    assert exponent(ticks, np.maximum(ticks, 10**4) ** 0.5) == pytest.approx(0.5)
    assert np.isnan(exponent(ticks, -ticks))


def test_a_field_case_reaches_the_results(tmp_path, monkeypatch):
    monkeypatch.setattr(field, "CASES", (field.constant_load,))
    figures = bench(tmp_path, "--suite", "field", "--seeds", 1)["field"]["cases"]["constant_load"]
    assert figures["offset_cm"][0] < 0.03 * figures["offset_without_control_cm"][0]


def test_a_periodic_load_costs_less_than_under_known_model_lqr():
    assert field.periodic_load()["cost_over_that_of_lqr"] < 1


@pytest.mark.parametrize("seed", [6, 16, 23])
def test_a_few_samples_that_seem_to_refute_the_gain_do_not_slam_the_actuator(seed):
    trace = controlled(World(load_scenario("cart_pole"), 100, seed))
    assert np.abs(trace.us).max() < 5  # The probe is 0.5 N, and the limit 15.


def test_latency_is_measured_beside_an_echo(tmp_path, monkeypatch):
    monkeypatch.setattr(latency, "_SIZES", (4,))
    results = bench(tmp_path, "--suite", "latency", "--steps", 20)["latency"]
    assert [(row["transport"], row["server"]) for row in results["round_trip_us"]] == [
        (transport, server) for transport in ("tcp", "ipc") for server in ("dapctl", "echo", "ratio")
    ]
    own, echo, ratio = (row["p50"] for row in results["round_trip_us"][:3])
    assert ratio == pytest.approx(own / echo)


def test_resolves_are_timed_early_and_late():
    row = resolve_times(4, "l1", 200, {})
    assert row["failed"] == 0
    assert np.all(np.array([row["re-solves"], row["early, s"], row["late, s"], row["early, MB"], row["late, MB"]]) > 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--suite", "regert"], "did you mean 'regret'"),
        (["--controller", "gcp"], "--controller is 'gcp'"),
        (["--set", "optimism"], "expected KEY=VALUE"),
        (["--set", "optimism=high"], "learning.optimism: expected a valid number"),
    ],
)
def test_a_wrong_option_is_refused_before_anything_runs(tmp_path, arguments, message):
    with pytest.raises(ConfigError, match=message):
        bench(tmp_path / "out", *arguments)
    assert not (tmp_path / "out").exists()


def test_a_name_stays_text_on_the_terminal(capsys):
    Table("[red]title", [{"plant": "[/b]\x1b[2J", "regret": np.inf}]).show()
    shown = capsys.readouterr().out
    assert "[red]title" in shown
    assert r"[/b]\x1b[2J" in shown
    assert "ran away" in shown


def test_json_has_no_infinities():
    assert json.loads(as_json({"regret": np.array([1.0, np.inf, np.nan])})) == {"regret": [1.0, None, None]}
