"""The plants from physics, and their gain-scheduled rival."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate
from typer.testing import CliRunner

from dapctl import ConfigError
from dapctl_sim.bench import nonlinear
from dapctl_sim.cli import app
from dapctl_sim.plants import load_plant, process_world
from dapctl_sim.plants.nonlinear import tuning
from dapctl_sim.plants.nonlinear.bundled import NONLINEAR
from dapctl_sim.plants.nonlinear.dynamics import delayed
from dapctl_sim.plants.nonlinear.schedule import Schedule, scheduled_pid

PLANTS = {name: load_plant(name) for name in NONLINEAR}
each_plant = pytest.mark.parametrize("plant", PLANTS.values(), ids=PLANTS)


def invoke(*arguments):
    done = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


@each_plant
def test_every_setpoint_is_a_steady_state_within_the_limits(plant):
    physics, limits = plant.dynamics.physics, plant.config.plant
    y = plant.dynamics.y + plant.setpoints.levels[:, 0]
    for d in plant.dynamics.d + plant.disturbances.levels.sum(1):
        u, state = physics.steady(y, np.full_like(y, d))
        state = np.array(state)
        assert np.abs(physics.dt * np.array(physics.rates(state, u, 0.0, d)) / state).max() < 1e-9
        assert limits.u_min[0] < u.min() < u.max() < limits.u_max[0]
    assert physics.steady(y[-1], plant.dynamics.d)[0] == pytest.approx(limits.u_rest[0], abs=0.06)


@each_plant
def test_a_large_step_agrees_with_an_adaptive_solver(plant):
    physics, d, ticks = plant.dynamics.physics, plant.dynamics.d, 80
    u = plant.config.plant.u_rest[0] + 3 * plant.probe[0]
    start = np.array(physics.steady(plant.dynamics.y, d)[1])
    solved = integrate.solve_ivp(
        lambda _, state: physics.rates(state, u, 0.0, d), (0, ticks * physics.dt), start, rtol=1e-7, dense_output=True
    )
    expected = solved.sol(np.maximum(physics.dt * np.arange(ticks + 1) - physics.dead_time(start), 0))[0]
    xs = process_world(plant, ticks, 0).rollout(lambda *_: np.array([u])).xs[:, 0]
    assert np.abs(xs - expected).max() < 0.015 * np.ptp(expected)


def test_the_flow_sets_the_exchangers_lag_and_dead_time():
    slow, fast = (replace(PLANTS["heat_exchanger"].dynamics, d=flow).step_test() for flow in (1.0, 3.0))
    assert slow["lags"][0] / fast["lags"][0] == pytest.approx(3, rel=0.1)
    assert slow["delay"] / fast["delay"] == pytest.approx(3, rel=0.15)


def test_the_reactor_is_stable_at_every_temperature_and_rings_at_some():
    physics, y = PLANTS["reactor"].dynamics.physics, np.linspace(45, 110, 66)
    u, state = physics.steady(y, y)
    slopes = [np.array(physics.rates(state + 1e-7 * push[:, None], u, 0.0, y)) / 1e-7 for push in np.eye(3)]
    poles = np.linalg.eigvals(np.transpose(slopes))
    assert 0.1 < (-poles.real / np.abs(poles)).min() < 0.5


def test_the_gauges_noise_is_in_proportion_to_the_pressure():
    world = process_world(PLANTS["vacuum_chamber"], 200, 0)
    trace = world.rollout(lambda *_: np.array([[10.0], [85.0]]), copies=2)
    low, high = trace.xs[-1, :, 0]
    assert high > 1_000 * low
    assert (trace.readings / trace.xs[:-1]).std(0) == pytest.approx(0.01, rel=0.2)


def test_each_copy_may_have_its_own_dead_time():
    line = np.arange(5.0)[:, None] * [1, 10, 100]
    assert delayed(line, np.array([0, 1.25, 9])).tolist() == [4, 27.5, 0]
    assert delayed(line[-1:], 0.0).tolist() == [4, 40, 400]


@pytest.mark.parametrize("name", ["heat_exchanger", "conical_tank"])
def test_copies_and_a_run_that_goes_on_behave_as_one_whole_run(name):
    def act(t, x, previous):
        return previous + 0.3

    whole = process_world(PLANTS[name], 150, 1).rollout(act)
    first = process_world(PLANTS[name], 135, 1).rollout(act, copies=2)
    rest = process_world(PLANTS[name], 15, 2, first, 135).rollout(act, copies=2)
    assert np.allclose(rest.xs[:, 1], whole.xs[135:])


def pi(kp, ki, feedforward=0.0):
    gains = np.array([[kp], [ki], [0.0], [1.0]])
    return Schedule(np.zeros(1), gains, *np.array([0.0, 0.0, 0.0, 1.0, feedforward, 0.0, 1.0]))


def test_the_rival_does_not_wind_up():
    plant = PLANTS["kiln"].but(plant={"u_max": 35.0}, setpoints={"hold": 200, "first": 0, "levels": [300, -100]})
    world = process_world(plant, 210, 0)
    us = world.rollout(scheduled_pid(pi(2.0, 0.1), plant.dynamics, world)).us[:, 0]
    assert us[100:200].min() == 35
    assert us[200] < 20


def test_feed_forward_spares_the_rival_most_of_a_change_of_flow():
    plant = PLANTS["heat_exchanger"].but(disturbances={"rest": 2.0, "hold": 200, "first": 5, "levels": [0.8]})
    world = process_world(plant, 100, 0)
    without, fed = (world.rollout(scheduled_pid(pi(1.0, 0.05, f), plant.dynamics, world)).xs for f in (0.0, 1.0))
    assert np.abs(fed - 55).sum() < 0.5 * np.abs(without - 55).sum()


def test_the_suite_draws_its_runs_and_its_rival_beats_the_fixed_pid(tmp_path, monkeypatch):
    monkeypatch.setattr(nonlinear, "controlled", lambda world: world.rollout(world.base_policy))
    monkeypatch.setattr(tuning, "_ROUNDS", 6)
    table = json.loads(invoke("plants", "conical_tank"))
    table |= {"name": "../$x^$", "setpoints": {"hold": 60, "first": 0, "levels": [0, 15, -55, -65]}}
    (file := tmp_path / "tank.json").write_text(json.dumps(table))
    options = "--steps", 480, "--seeds", 1, "--jobs", 1, "--out", tmp_path, "--plot", tmp_path / "runs", "--json"
    summary = json.loads(invoke("bench", file, *options))["nonlinear"]["summary"]
    assert summary["late"] > summary["fixed PID, late"] > 1
    assert summary["travel"] == 0
    (picture,) = (tmp_path / "runs").iterdir()
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"physics": "klin"}, "did you mean 'kiln'"),
        ({"physics": "heat_exchanger"}, "disturbances: heat_exchanger has one"),
        ({"dt": 300.0}, "integrated in ticks of 30 s"),
        ({"transfer": [[None]]}, "unknown key 'transfer'"),
        ({"config": {"plant": {"states": 2, "inputs": 1}}}, "one output and one input"),
        ({"plant": {"setpoint": 5.0}}, "config.plant.setpoint: reaches 5"),
        ({"plant": {"u_max": np.inf}}, "u_min and u_max"),
        ({"setpoints": {"hold": 9, "size": 700.0}}, "setpoints: reaches 1450"),
    ],
)
def test_a_scenario_that_does_not_suit_its_physics_is_refused(fields, message):
    with pytest.raises(ConfigError, match=message):
        PLANTS["kiln"].but(**fields)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["loops", "--only", "kiln"], "goes with --suite nonlinear"),
        (["nonlinear", "heater"], "needs a plant that is given by its physics"),
        (["loops", "--plot", "pictures"], "--plot draws the runs of nonlinear"),
        (["nonlinear", "--linear"], "add --suite safety"),
    ],
)
def test_an_option_of_another_suite_is_refused(arguments, message):
    with pytest.raises(ConfigError, match=message):
        invoke("bench", *arguments)
