import json
import logging
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from typer.testing import CliRunner

from dapctl import ConfigError
from dapctl_sim.bench import field, loops, margins, priming
from dapctl_sim.bench.baselines import CONTENDERS
from dapctl_sim.bench.batch import batch
from dapctl_sim.bench.embedded import controlled
from dapctl_sim.bench.regret import exponent, marks
from dapctl_sim.bench.safety import alarms, trial
from dapctl_sim.bench.speed import latency
from dapctl_sim.bench.speed.resolves import resolve_times
from dapctl_sim.cli import app
from dapctl_sim.plants import ProcessWorld, World, load_scenario
from dapctl_sim.plants.process.pid import Pid
from dapctl_sim.plants.process.sensitivity import peak_sensitivity
from dapctl_sim.tables import Table, as_json


def invoke(*arguments):
    done = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def bench(folder, *arguments):
    return json.loads(invoke("bench", "--out", folder, "--jobs", 1, "--json", *arguments))


@pytest.mark.slow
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


def test_the_batch_has_its_133_processes_at_unit_gain_and_one_time_scale():
    plants = batch()
    assert [*Counter(plant.name[:2] for plant in plants).values()] == [21, 21, 10, 6, 9, 9, 36, 11, 10]
    for plant in plants[::4]:
        still = plant.but(loads=None)
        response = ProcessWorld(still, 250, 0).rollout(lambda t, x, previous: np.array([51.0])).xs[:, 0] - 50
        residence = 1 / (response[-1] - response[-2]) if plant.name[:2] == "P6" else np.trapezoid(1 - response)
        assert residence == pytest.approx(20, abs=0.5), plant.name


def test_loops_gives_the_cost_over_the_pid_on_named_plants_and_a_part_of_the_batch(tmp_path, monkeypatch):
    monkeypatch.setattr(loops, "controlled", lambda world: world.rollout(world.base_policy))
    results = bench(tmp_path, "level", "--part", "P4", "--every", 3, "--steps", 400)["loops"]
    late = {name: ratios["second_half"][0] for name, ratios in results["loops"].items()}
    assert [*late] == ["level", "P4 n=3", "P4 n=6"]
    assert min(late.values()) > 1.5, "no control is well behind the PID"
    assert results["summary"]["batch"]["second half"] == pytest.approx((late["P4 n=3"] * late["P4 n=6"]) ** 0.5)


def test_margins_sets_each_way_beside_the_pid_on_each_change(tmp_path, monkeypatch):
    brisk = batch(("P4",))[0].but(setpoints={"hold": 4, "size": 10})
    monkeypatch.setattr(margins, "batch", lambda families: [brisk])
    results = bench(tmp_path, "margins", "--part", "P4", "--steps", 24)["margins"]
    (run,) = results["loops"]["P4 n=3"]
    assert [*run] == ["frozen", "bounded", "learning"]
    assert len(set(run["frozen"]["cost"].values())) == 4
    assert results["summary"]["bounded"]["worst"] == max(run["bounded"]["cost"].values())


def test_the_pid_of_margins_has_the_sensitivity_that_a_sinusoid_shows():
    plant = batch(("P1",))[10]
    tuning = margins.modest_pid(ProcessWorld(plant, 640, 0))
    assert 1.6 < peak_sensitivity(plant.sampled, tuning) <= 1.7
    quiet = ProcessWorld(plant.but(setpoints=None, loads=None, sensors={}), 600, 0)
    angles = np.geomspace(0.1, 3, 150)[:, None]
    wide = replace(tuning, proportional=np.tile(tuning.proportional, (150, 1)))
    act = Pid(wide).follow(quiet)
    trace = quiet.rollout(lambda t, x, previous: act(t, x + np.sin(angles * t), previous), copies=150)
    seen = trace.xs[400:] - 50 + np.sin(angles * np.arange(400, 601)[:, None, None])
    assert np.abs(seen).max() == pytest.approx(peak_sensitivity(plant.sampled, tuning), rel=0.02)


def test_priming_counts_the_logs_whose_gain_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr(priming, "CASES", {"step test, clean": priming.CASES["step test, clean"]})
    (row,) = bench(tmp_path, "--suite", "priming", "--seeds", 1)["priming"]["cases"]
    assert (row["gain given"], row["held"], row["feedback"]) == (1, 1, 0)


@pytest.mark.slow
def test_noise_runs_a_named_plant_under_each_kind(tmp_path):
    cases = bench(tmp_path, "dc_motor", "--suite", "noise", "--steps", 100, "--seeds", 1)["noise"]["cases"]
    assert [case["noise"] for case in cases] == ["skewed", "two_humped", "heavy_tailed"]
    assert len({case["median_curve"][-1] for case in cases}) == 3
    assert all(case["median_curve"][-1] > 0 for case in cases)


def test_safety_lists_the_worst_case_first_and_draws_it(tmp_path, monkeypatch):
    def controller_for(scenario, seed):
        def step(t, u_applied, **_):
            return u_applied + 100 * (seed == 5 and t == 3)

        return SimpleNamespace(step=step, set_mode=str, save=str, load=str)

    monkeypatch.setattr(trial, "controller_for", controller_for)
    results = bench(tmp_path, "--suite", "safety", "--seed", 4, "--seeds", 3)["safety"]
    assert (results["worst"][0]["seed"], results["summary"]["all"]["beyond limits"]) == (5, 1)
    assert results["worst"][0]["breach"].startswith("at tick 3")
    assert (results["summary"]["stable"]["cases"], results["summary"]["stable"]["warned %"]) == (2, 0)
    assert (tmp_path / "safety.png").read_bytes().startswith(b"\x89PNG")


def test_an_early_warning_is_a_false_alarm_and_no_report_of_a_later_change(tmp_path, monkeypatch):
    def step(t, u_applied, **_):
        if t == 30:
            logging.getLogger("dapctl").warning("look")
        return u_applied

    monkeypatch.setattr(trial, "controller_for", lambda *_: SimpleNamespace(step=step))
    monkeypatch.setattr(alarms, "CHANGES", {name: alarms.CHANGES[name] for name in ("none", "gain reversed")})
    changes = bench(tmp_path, "--suite", "alarms", "--seeds", 1)["alarms"]["changes"]
    assert [(c["warned_percent"], c["ticks_to_warning"]) for c in changes.values()] == [(100, [30]), (0, [None])]


@pytest.mark.slow
def test_a_field_case_reaches_the_results(tmp_path, monkeypatch):
    monkeypatch.setattr(field, "CASES", (field.constant_load,))
    figures = bench(tmp_path, "--suite", "field", "--seeds", 1)["field"]["cases"]["constant_load"]
    assert figures["offset_cm"][0] < 0.03 * figures["offset_without_control_cm"][0]


@pytest.mark.slow
def test_a_periodic_load_costs_less_than_under_known_model_lqr():
    assert field.periodic_load()["cost_over_that_of_lqr"] < 1


@pytest.mark.parametrize("seed", [6, 16, 23])
def test_a_few_samples_that_seem_to_refute_the_gain_do_not_slam_the_actuator(seed):
    trace = controlled(World(load_scenario("cart_pole"), 100, seed))
    assert np.abs(trace.us).max() < 5  # The probe is 0.5 N, and the limit 15.


@pytest.mark.slow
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
        (["--part", "P10"], "--part is 'P10'"),
        (["--part", "P1", "--suite", "field"], "add --suite loops"),
        (["--part", "dc_speed", "--suite", "loops"], "add --suite outside"),
        (["heater", "--suite", "regret"], "needs a plant with A and B"),
        (["dc_motor", "--suite", "loops"], "needs a process plant"),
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


def test_sizes_times_a_first_re_solve_and_late_ones(tmp_path):
    results = bench(tmp_path, "--suite", "sizes", "--steps", 24)["sizes"]
    assert [row["failed"] for row in results["large"] + results["loops"]] == [0, 0, 0]
    assert results["large"][0]["MB"] > 0
    assert all(0 < row["median, s"] <= row["slowest, s"] for row in results["loops"])
