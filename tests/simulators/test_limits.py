"""Relays and output limits in the simulator, the suite `limits`, and the soak's check of them."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from dapctl_sim.bench.limits import forecasts, relays, rival, timing
from dapctl_sim.cli import app
from dapctl_sim.plants import ProcessWorld, World, load_process, load_scenario
from dapctl_sim.soak import Bounds, Evidence, hardened, judge
from dapctl_sim.soak.plant import EndlessPlant

STAGED = relays.Loop(levels=3, lag=15, delay=2, dwell=4)


@pytest.mark.parametrize("kind", ["process", "state"])
def test_a_relay_takes_only_its_levels_and_keeps_its_dwell_from_run_to_run(kind):
    plant = {"u_levels": [0, 50, 100], "u_dwell": 4, "u_min": 0, "u_max": 100, "u_rate": None}
    make, scenario = (ProcessWorld, STAGED.scenario()) if kind == "process" else (World, load_scenario("dc_motor"))
    rng, trace, actions = np.random.default_rng(0), None, []
    for _ in range(20):
        trace = make(scenario.but(plant=plant), 7, 0, trace).rollout(lambda *_: rng.uniform(-20, 120, 1))
        actions += trace.us[:, 0].tolist()
    assert set(actions) == {0, 50, 100}
    assert min([len(list(stay)) for _, stay in itertools.groupby(actions)][1:-1]) == 4


def test_the_best_hysteresis_is_as_good_as_the_best_of_a_grid():
    world = ProcessWorld(STAGED.scenario(), 500, seed=0)
    grid = np.array([*itertools.product(np.linspace(-1, 1, 9), np.linspace(0, 1, 6), np.linspace(0, 4, 9))])
    costs = world.rollout(relays.hysteresis(world, grid), len(grid)).costs[250:].mean(0)
    assert relays.best_hysteresis(world) <= 1.02 * costs.min() < np.median(costs) / 2


def test_the_rivals_model_is_the_true_plant():
    world = ProcessWorld(timing._column(), 40, seed=0)
    moves = np.random.default_rng(0).uniform(-0.2, 0.2, (40, 2))
    trace = world.rollout(lambda t, x, previous: world.u0 + moves[t])
    A, B, C = rival.delay_free(world.scenario.sampled, 2)
    states = itertools.accumulate(moves, lambda state, u: A @ state + B @ u, initial=np.zeros(len(A)))
    assert np.array([*states]) @ C.T + world.scenario.rest == pytest.approx(trace.xs)


@pytest.mark.slow
def test_the_suite_measures_its_three_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(relays, "_ROUNDS", 1)
    monkeypatch.setattr(relays, "LOOPS", [STAGED])
    monkeypatch.setattr(forecasts, "FLAWS", {"exact": forecasts.FLAWS["exact"]})
    monkeypatch.setattr(timing, "find_spec", lambda name: None)
    options = ["--suite", "limits", "--steps", "60", "--seeds", "1", "--jobs", "1", "--json", "--out", str(tmp_path)]
    done = CliRunner().invoke(app, ["bench", *options], catch_exceptions=False)
    results = json.loads(done.stdout)["limits"]
    (own,), (loop,) = results["timing"]["controllers"].values(), results["relays"]["loops"]
    assert 0 < own["p50 ms"] <= own["p99 ms"]
    assert results["relays"]["ratio"] == pytest.approx(loop["dapctl"] / loop["hysteresis"])
    assert results["forecasts"]["forecasts"][0]["whole run"] > 0
    assert "do-mpc was not timed" in results["skipped"][0]


def test_do_mpc_presses_against_the_ceiling_and_keeps_it():
    pytest.importorskip("casadi", reason="needs the extra dapctl[mpc]")
    world = ProcessWorld(timing._column().but(setpoints={"hold": 99, "first": 0, "levels": [[0.5, 0.2]]}), 40, 0)
    trace = world.rollout(rival.known_model_mpc(world, timing.MOVE_WEIGHT))
    assert trace.xs[:, 0].max() == pytest.approx(96.25, abs=1e-3)


def test_the_soak_fails_an_output_past_its_ceiling_and_a_switch_that_comes_too_soon():
    evidence, rng = Evidence(seed=0), np.random.default_rng(0)
    relay = hardened(load_scenario("dc_motor").but(plant={"u_levels": [0, 1], "u_dwell": 5, "x_ceiling": 1e-3}))
    plant = EndlessPlant(relay, rng, evidence.actions)

    def passes(name):
        return judge(replace(evidence, outputs=plant.outputs), Bounds(), [name])[name].passed

    plant.play(40, lambda t, x, previous: np.array([float(t // 5 % 2)]))
    assert (passes("safety"), passes("limits")) == (True, False)
    plant.play(5, lambda t, x, previous: np.array([float(t % 2)]))
    assert not passes("safety")


def test_the_oven_has_all_that_a_soak_of_limits_needs():
    world = ProcessWorld(hardened(load_process("oven")), 600, seed=0)
    request = world.request(1, world.scenario.rest)
    assert (request["x"], len(request["d"]), len(request["ahead"]["setpoint"])) == ([None, 300], 1, 40)
    assert not world.beyond(world.rollout(world.base_policy).xs).any()
    assert world.beyond(world.rollout(lambda *_: np.array([100.0])).xs)[-1]
