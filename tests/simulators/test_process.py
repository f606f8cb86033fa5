"""Process plants, and the PID that is their yardstick."""

import json
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest
from scipy import optimize

from dapctl import ConfigError
from dapctl_sim.plants import ProcessScenario, ProcessWorld, load_process, load_scenario
from dapctl_sim.plants.process.bundled import PROCESSES
from dapctl_sim.plants.process.pid import Pid
from dapctl_sim.plants.process.scenario import Ahead
from dapctl_sim.plants.process.tuning import best_pid

SAMPLE = Path(__file__).parent / "samples" / "scenario-v2.json"
LAG = {"gain": 1.0, "lags": [5.0]}
INSTANT = {"gain": 1.0, "lags": [1e-3]}


def loop(transfer=LAG, **fields):
    config = {"plant": {"states": 1, "inputs": 1, "u_min": -10, "u_max": 10}}
    cost = [{"kind": "l1", "on": "x"}, {"kind": "quadratic", "on": "du", "weight": 0.1}]
    return ProcessScenario.parse({"transfer": [[transfer]], "config": config, "cost": cost} | fields)


def played(scenario, actions):
    return ProcessWorld(scenario, len(actions), 0).rollout(lambda t, x, previous: np.array([actions[t]], float))


def under_pid(world, tuning):
    return world.rollout(Pid(tuning).follow(world))


def test_the_version_3_sample_keeps_its_meaning_also_in_a_run_that_goes_on():
    scenario = load_process(SAMPLE.with_name("scenario-v3.json"))
    whole = played(scenario, [54] * 60)
    assert whole.xs[[33, 34, 60], 0] == pytest.approx([90, 85 + 5 / np.e, 85])
    rest = ProcessWorld(scenario, 40, 0, played(scenario, [54] * 20), 20).rollout(lambda t, x, previous: previous)
    assert rest.xs == pytest.approx(whole.xs[20:])
    assert (scenario.version, load_process("doubling").version, load_process("heater").version) == (3, 3, 2)


def test_the_version_2_sample_keeps_its_meaning():
    world = ProcessWorld(load_process(SAMPLE), 300, seed=0)
    trace = world.rollout(lambda t, x, previous: np.array([60.5, 50.0]))
    assert world.setpoints[[49, 50, 150, 250]].tolist() == [[80, 10], [82, 10], [78, 11], [82, 10]]
    assert trace.xs[:4, 0].tolist() == [78] * 4
    flow = 100 * (2**0.1 - 1) / np.log(2) + 1  # Half the dead band is lost, the gain curves, and the load adds.
    assert trace.xs[70] == pytest.approx([78 + 0.5 * flow, 10 - 0.1 * flow], abs=0.01)
    assert not (trace.readings[:, 0] % 0.25).any()
    assert (np.flatnonzero(np.diff(trace.readings[:, 1])) + 1).tolist() == [*range(4, 300, 4)]
    assert (world.d[:70] == 15).all()
    assert 0 < np.abs(world.d - 15).max() <= 4
    assert np.shape(world.request(0, trace.readings[0])["ahead"]["setpoint"]) == (20, 2)


@pytest.mark.parametrize(
    ("transfer", "numerator", "denominator"),
    [
        ({"gain": 2.0, "lags": [3.0, 3.0], "delay": 1.3}, [2], [9, 6, 1]),
        ({"gain": -1.0, "lags": [2.0, 1.0, 0.5], "leads": [-1.0, 4.0], "delay": 1.5}, [4, -3, -1], [1, 3.5, 3.5, 1]),
        ({"gain": 0.5, "integrator": True, "lags": [2.0], "leads": [-3.0], "delay": 0.2}, [-1.5, 0.5], [2, 1, 0]),
        ({"gain": 1.0, "resonance": {"time_constant": 2.0, "damping": 0.1}, "leads": [1.0]}, [1, 1], [4, 0.4, 1]),
        ({"gain": 1.0, "lags": [-8.0], "delay": 0.7}, [1], [-8, 1]),
    ],
)
def test_a_step_response_is_that_of_python_control_at_any_delay(transfer, numerator, denominator):
    fine = control.step_response(control.tf(numerator, denominator), np.arange(201) / 10).outputs
    delayed = np.pad(fine, (round(10 * transfer.get("delay", 0)), 0))
    assert played(loop(transfer, dt=0.5), [1] * 40).xs[:, 0] == pytest.approx(delayed[:201:5], abs=1e-9)


@pytest.mark.parametrize(
    ("actuators", "actions", "flows"),
    [
        ({"dead_band": 2}, [0.5, 3, 2, 0], [0, 2, 2, 1]),
        ({"stiction": 2}, [1.5, 3, 4, 0.5], [0, 3, 3, 0.5]),
    ],
)
def test_a_worn_valve_lags_behind_the_action(actuators, actions, flows):
    assert played(loop(INSTANT, actuators=actuators), actions).xs[1:, 0] == pytest.approx(flows)


def test_the_gain_ratio_is_that_between_the_limits():
    low, high = np.diff(played(loop(INSTANT, actuators={"gain_ratio": 3}), [-10, -9.99, 9.99, 10]).xs[1:, 0])[::2]
    assert high / low == pytest.approx(3, rel=1e-3)


def test_the_cost_is_charged_on_the_true_output_not_on_the_noisy_reading():
    trace = played(loop(sensors={"noise": 0.5}, setpoints={"hold": 10, "first": 0, "levels": [2]}), [0] * 2_000)
    assert trace.readings.std() == pytest.approx(0.5, rel=0.05)
    assert (trace.costs == 2).all()


def test_a_step_is_told_only_what_the_scenario_uses():
    assert ProcessWorld(loop(), 5, 0).request(1, np.ones(1)) == {"x": [1.0]}
    world = ProcessWorld(replace(load_process(SAMPLE), measured=True, ahead=Ahead(setpoint=20, d=5)), 150, 0)
    longer, last = ProcessWorld(world.scenario, 200, 0), world.request(149, np.array([1.0, 2.0]))
    assert last["x"] == [1.0, None]
    assert (last["setpoint"].tolist(), last["d"].tolist()) == ([82, 10], longer.d[149].tolist())
    assert np.array_equal(last["ahead"]["setpoint"], longer.setpoints[149:169])
    assert np.array_equal(last["ahead"]["d"], longer.d[149:154])
    assert world.request(148, np.array([1.0, 2.0]))["x"] == [1.0, 2.0]


def test_a_run_in_two_parts_under_pid_is_the_whole_run():
    boiler = load_process(SAMPLE).but(sensors={"every": [1, 4]})
    whole, first = ProcessWorld(boiler, 160, seed=0), ProcessWorld(boiler, 91, seed=0)
    pid = Pid(tuning := best_pid(whole))
    second = ProcessWorld(boiler, 69, 1, first.rollout(pid.follow(first)), elapsed=91)
    assert second.rollout(pid.follow(second)).costs == pytest.approx(under_pid(whole, tuning).costs[91:])
    assert first.rollout(pid.follow(first)).costs == pytest.approx(under_pid(whole, tuning).costs[:91])


def test_copies_of_a_process_run_as_they_would_alone():
    world, gains = ProcessWorld(load_process(SAMPLE), 100, seed=0), np.array([[-1.0], [-3.0], [0.0]])
    together = world.rollout(lambda t, x, previous: 50 + gains * (x - [80, 10]), copies=3).costs
    for copy, gain in enumerate(gains):
        alone = world.rollout(lambda t, x, previous, gain=gain: 50 + gain * (x - [80, 10])).costs
        assert together[:, copy] == pytest.approx(alone)


@pytest.mark.parametrize("name", PROCESSES)
def test_on_a_bundled_process_the_best_pid_is_far_better_than_no_control(name):
    world = ProcessWorld(load_process(name), 700, seed=0)
    assert (
        under_pid(world, best_pid(world)).costs[350:].mean() < world.rollout(world.base_policy).costs[350:].mean() / 2
    )


def test_a_local_search_hardly_improves_on_the_best_pid():
    steps = {"setpoints": {"hold": 60, "size": 3}, "loads": {"hold": 60, "first": 30, "size": 3}}
    world = ProcessWorld(
        loop({"gain": -2.0, "lags": [8.0, 2.0], "delay": 3.0}, sensors={"noise": 0.05}, **steps), 240, 0
    )
    tuning, keys = best_pid(world), ("proportional", "integral", "derivative", "filter_time", "setpoint_weight")

    def late_cost(logs):
        changed = {key: getattr(tuning, key) * np.exp(log) for key, log in zip(keys, logs, strict=True)}
        return under_pid(world, replace(tuning, **changed)).costs[120:].mean()

    options = {"maxfev": 100, "initial_simplex": 0.2 * np.eye(6, 5)}
    assert optimize.minimize(late_cost, np.zeros(5), method="Nelder-Mead", options=options).fun > 0.98 * late_cost(
        [0] * 5
    )


def test_the_pid_does_not_wind_up_at_a_setpoint_out_of_reach():
    tuning = best_pid(ProcessWorld(loop(setpoints={"hold": 40, "size": 3}), 160, 0))
    trace = under_pid(ProcessWorld(loop(setpoints={"hold": 300, "first": 0, "levels": [15, 5]}), 340, 0), tuning)
    assert trace.us[299] == 10
    assert trace.xs[-1] == pytest.approx(5, abs=0.1)


def test_the_pid_feeds_a_measured_disturbance_forward():
    late = LAG | {"delay": 4.0}
    blind = loop(late, disturbances={"transfer": [[late]], "hold": 50, "size": 3})
    worlds = (ProcessWorld(replace(blind, measured=measured), 300, 0) for measured in (False, True))
    without, fed = (np.abs(under_pid(world, best_pid(world)).xs[150:]).mean() for world in worlds)
    assert fed < without / 3


def test_the_pid_pairs_each_priced_output_with_the_input_that_moves_it():
    weak, strong = LAG | {"gain": 0.1}, LAG | {"gain": 50.0}
    crossed = loop().but(
        plant={"states": 3, "inputs": 2},
        transfer=[[weak, LAG], [strong, strong], [LAG, None]],
        cost=[{"kind": "l1", "on": "x", "weight": [1, 0, 1]}],
    )
    tuning = best_pid(ProcessWorld(crossed, 10, 0))
    assert (tuning.outputs.tolist(), tuning.inputs.tolist()) == ([0, 2], [1, 0])


def test_a_single_input_goes_to_the_output_that_would_drift():
    tank = loop().but(plant={"states": 2}, transfer=[[LAG], [{"gain": 0.01, "integrator": True}]])
    assert best_pid(ProcessWorld(tank, 10, 0)).outputs.tolist() == [1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 1}, "needs version 2"),
        ({"change": {"at": 5, "gain": 2}}, "needs version 3"),
        ({"A": [[1]]}, "unknown key 'A'"),
        ({"transfer": [[LAG, LAG]]}, "transfer: has 1 rows; expected 2"),
        ({"transfer": [[LAG, LAG], [LAG]]}, r"transfer\[1\]: has 1 entries; expected 2"),
        ({"transfer": [[None, None], [None, None]]}, "moves no output"),
        ({"transfer": [[{"gain": 1}]]}, r"transfer\[0\]\[0\]: has 0 poles"),
        ({"transfer": [[{"gain": 1, "lags": [0]}]]}, "lags holds 0"),
        ({"transfer": [[LAG | {"dealy": 1}]]}, "did you mean 'delay'"),
        ({"transfer": [[LAG | {"delay": -1}]]}, r"transfer\[0\]\[0\].delay: expected greater"),
        ({"transfer": [[LAG | {"delay": 1e9}, None], [None, LAG]]}, "more than 100,000 ticks"),
        ({"transfer": [[LAG | {"lags": [-1e-4]}, None], [None, LAG]]}, "overflows"),
        ({"sensors": {"noise": -1}}, "sensors.noise: expected 0 or more"),
        ({"sensors": {"every": [1, 2.5]}}, "sensors.every: expected whole"),
        ({"config": {"plant": {"states": 2, "inputs": 2}}}, "gain_ratio: .* needs both limits"),
        ({"setpoints": {"hold": 10}}, "setpoints: expected either size"),
        ({"loads": {"hold": 10, "levels": [[1, 2, 3]]}}, r"loads.levels\[0\]: has 3 entries"),
        ({"ahead": {"d": 5}}, "set config.plant.disturbances"),
        ({"ahead": {"setpoint": 513}}, "ahead.setpoint: expected less"),
    ],
)
def test_a_fault_in_a_process_names_the_file_and_the_field(tmp_path, change, message):
    (tmp_path / "plant.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(ConfigError, match=f"plant.json: .*{message}"):
        load_process(tmp_path / "plant.json")


def test_a_plant_of_the_other_kind_is_refused():
    with pytest.raises(ConfigError, match="heater: is a process plant"):
        load_scenario("heater")
    with pytest.raises(ConfigError, match="dc_motor: has A and B"):
        load_process("dc_motor")
