"""Loops of which only outputs are measured, late and with noise. The controller is told their limits and a cost."""

import numpy as np
import pytest
from scipy import signal

from dapctl import Controller
from dapctl.practical.identify.likelihood import Series
from dapctl.practical.identify.search import fit_transfer
from dapctl.practical.run.probe import Doubts, Probe
from dapctl.practical.run.tether import tethered
from dapctl.practical.settings import Settings


def test_it_finds_the_sign_the_dead_time_and_the_gain_and_tests_no_longer_than_it_must(process):
    plant = process(gain=-0.8, lag=12, delay=40).start()
    plant.run(260)
    model = plant.model
    assert model.dead_times[0, 0] == 40
    assert model.step_responses(200)[-1, 0, 0] == pytest.approx(-0.8, rel=0.05)
    assert 40 < plant.modes.count("probing") < 110
    xs, _ = plant.run(120, setpoint=58)
    assert np.abs(xs[70:] - 58).max() < 0.5
    assert xs.max() < 59


def test_each_pair_has_a_dead_time_of_its_own(process):
    plant = process(gain=[[1.0, 0.4], [-0.3, 0.8]], lag=8, delay=[[2, 11], [7, 0]]).start()
    plant.run(200)
    xs, _ = plant.run(80, setpoint=[55, 47])
    assert plant.model.dead_times.tolist() == [[2, 11], [7, 0]]
    assert np.abs(xs[50:] - [55, 47]).max() < 0.3


@pytest.mark.parametrize(
    "kind",
    [
        {"lag": np.inf, "gain": 0.05, "delay": 3},
        {"lag": 500, "gain": 4.0},
        {"lag": 4, "second_lag": 4, "zero": -6},
        {"lag": 10, "delay": 4, "noise": 0.0},
        {"lag": 10, "delay": 4, "noise": 0.02, "quantum": 0.5},
    ],
    ids=["integrator", "slow", "inverse response", "no noise", "coarse sensor"],
)
@pytest.mark.slow
def test_steps_of_the_load_leave_no_offset_and_no_warning(process, kind, caplog):
    plant = process(**kind).start()
    plant.run(200)
    for plant.load in 6.0, -5.0:
        xs, _ = plant.run(200, setpoint=53)
        assert np.abs(xs[150:] - 53).mean() < 0.25
    assert caplog.text == ""


@pytest.mark.slow
def test_a_load_that_drifts_and_recurs_does_not_bend_the_model(process, caplog):
    plant, xs = process(lag=20, second_lag=3, noise=0.03).start(), []
    for t in range(900):
        plant.load = 12 * np.sin(t / 25) + t / 100
        xs.append(plant.run(1)[0])
    assert np.abs(np.subtract(xs[600:], 50)).mean() < 0.08
    assert plant.model.step_responses(12)[-1, 0, 0] == pytest.approx(0.37, rel=0.2)
    assert caplog.text == ""


def test_a_heater_from_cold_does_not_overshoot(process):
    plant = process(gain=1.2, lag=500, second_lag=20, rest=22, u_rest=0).start(move_price=1e-3)
    xs, us = plant.run(900, setpoint=60)
    assert xs.max() < 60.6
    assert np.abs(xs[500:] - 60).mean() < 0.08
    assert np.abs(np.diff(us[500:], axis=0)).mean() < 1


@pytest.mark.slow
def test_long_saturation_leaves_the_model_as_it_was(process):
    plant = process(lag=10, delay=6).start()
    plant.run(150)
    plant.load = 80.0
    assert plant.run(4500)[1][200:].max() == 0
    plant.load = 0.0
    xs, _ = plant.run(120)
    assert plant.model.dead_times[0, 0] == pytest.approx(6, abs=1)
    assert plant.model.step_responses(100)[-1, 0, 0] == pytest.approx(1, rel=0.1)
    assert np.abs(xs[70:] - 50).max() < 0.4


@pytest.mark.slow
def test_a_reversed_actuator_is_reported_and_learned_again(process, caplog):
    plant = process(lag=6).start()
    plant.run(400, setpoint=57)
    plant.gain = -plant.gain
    xs, _ = plant.run(300)
    assert "plant_changed: the effect of u[0] has changed" in caplog.text
    assert np.abs(xs[200:] - 57).mean() < 0.2


@pytest.mark.slow
def test_a_slow_sensor_beside_a_fast_one(process):
    plant = process(gain=[[1.0, 0.3], [0.4, 1.0]], lag=15, delay=2).start()
    for setpoint in [50, 50], [54, 47]:
        xs, _ = plant.run(300, sensor=lambda x: [x[0], None if plant.t % 6 else x[1]], setpoint=setpoint)
    assert np.abs(xs[150:] - [54, 47]).mean() < 0.2


@pytest.mark.slow
def test_steps_that_come_at_irregular_ticks(process):
    plant, rng, errors = process(lag=40, second_lag=3, noise=0.03).start(), np.random.default_rng(0), []
    while plant.t < 1200:
        plant.load = 5.0 * (plant.t > 600)
        u = plant.controller.step(plant.read(), t=plant.t)
        for _ in range(rng.integers(2, 7)):
            errors.append(plant.advance(u) - 50)
    assert plant.controller.status()["mode"] == "auto"
    assert np.abs(errors[800:]).mean() < 0.05


@pytest.mark.slow
def test_control_goes_on_without_a_sensor_that_no_cost_prices(process, caplog):
    plant = process(gain=[[1.0], [0.5]], lag=10, delay=1).start(weight=[1, 0])
    plant.run(200)
    plant.load = 5.0
    xs, _ = plant.run(300, sensor=lambda x: [x[0], None])
    assert np.abs(xs[100:, 0] - 50).mean() < 0.1
    assert caplog.text == ""


@pytest.mark.parametrize("reading", [None, -3276.8], ids=["missing", "fault code"])
def test_without_a_priced_sensor_the_base_policy_takes_over_until_it_is_back(process, reading, caplog):
    plant = process(lag=10, delay=1).start({"x_timeout": 20, "gain": [[-1.0]]})
    plant.run(200, setpoint=55)
    _, us = plant.run(60, sensor=lambda x: [reading])
    assert (plant.modes[-1], us[-1, 0]) == ("fallback", 50)
    assert us.max() < 62, "the gain must never answer a fault code"
    assert "x[0] has had no valid reading for over 20 ticks" in caplog.text
    assert np.abs(plant.run(150)[0][100:] - 55).max() < 0.4


def test_a_reading_outside_the_valid_range_is_missing(process):
    plant = process().start({"x_valid": [0, 100], "x_max": 90})
    plant.run(150)
    _, us = plant.run(5, sensor=lambda x: [100.0 + plant.t])
    assert np.abs(us - 50).max() < 1
    assert plant.controller.status()["guard_trips"] == 0


@pytest.mark.slow
def test_a_signal_that_the_inputs_do_not_move_does_no_harm(process, caplog):
    plant = process(gain=[[1.0], [0.0]], lag=20, delay=2).start(weight=[1, 0])
    xs, _ = plant.run(700, sensor=lambda x: [x[0], x[1] + 10 * np.sin(plant.t / 20) + 300 * (400 < plant.t < 450)])
    assert np.abs(xs[200:, 0] - 50).mean() < 0.05
    assert caplog.text == ""


@pytest.mark.parametrize("frozen", [False, True])
def test_every_setpoint_is_followed_under_a_cost_with_a_dead_band(process, frozen):
    band = {"kind": "hinge", "on": "x", "matrix": [[1], [-1]], "target": 0.5}
    plant = process(lag=5, delay=1).start(cost=[band, {"kind": "quadratic", "on": "du", "weight": 0.01}])
    plant.run(150)
    plant.controller.freeze(frozen)
    for setpoint in np.random.default_rng(0).uniform(35, 65, 14):
        assert np.abs(plant.run(60, setpoint=setpoint)[0][40:] - setpoint).max() < 0.8


def test_an_angle_takes_the_short_way_round():
    plant = {"states": 1, "inputs": 1, "u_min": -100, "u_max": 100, "x_wrap": 360, "setpoint": 90}
    cost = [{"kind": "quadratic", "on": "x"}, {"kind": "quadratic", "on": "du", "weight": 0.01}]
    controller, rng = Controller.from_config({"plant": plant, "cost": cost}), np.random.default_rng(0)
    speed, angle = 0.0, 90.0
    for setpoint, unwrapped in (90, 90), (0, 0), (300, -60), (20, 20):
        for _ in range(100):
            u = controller.step([(angle + rng.normal(0, 0.05)) % 360], setpoint=setpoint)[0]
            speed = 0.7 * speed + 0.03 * u
            angle += speed
        assert angle == pytest.approx(unwrapped, abs=0.3)


def test_a_feedback_far_outside_the_limits_is_not_moved_on_from(process, caplog):
    plant = process().start({"u_rate": 2.0})
    last = plant.run(200)[1][-1]
    assert np.abs(plant.run(10, u_applied=[118.5])[1] - last).max() < 3
    assert caplog.text.count("bad_feedback") == 1


def test_a_checkpoint_goes_on_exactly_in_the_middle_of_anything(process):
    plant = process(lag=8, delay=3).start({"x_ceiling": 56})
    for ticks, plant.load in (12, 0), (100, 0), (7, 9.0), (22, 70.0):
        plant.run(ticks, setpoint=56, sensor=lambda x: [None if plant.t % 5 == 0 else x[0]])
        twin = plant.twin()
        for _ in range(30):
            x = plant.read()
            u = plant.controller.step(x)
            assert twin.step(x).tolist() == u.tolist()
            plant.advance(u)


@pytest.mark.slow
def test_a_load_that_slowly_outgrows_the_actuator_is_met_at_the_right_limit(process):
    plant, us = process(lag=20, noise=0.02).start(), []
    for load in np.r_[np.zeros(100), np.linspace(0, 150, 700)]:
        plant.load = load
        us.append(plant.run(1)[1].item())
    assert max(us[350:]) <= 10, "one test lets go by a probe size"
    assert np.count_nonzero(us[350:]) < 50
    assert us[-1] == 0


def test_the_way_back_to_the_base_policy_is_never_tethered():
    assert [tethered([u], [50.0], [80.0], [30.0], np.array([2.0]))[0] for u in (100.0, 50.0, 0.0)] == [[82], [50], [48]]


def test_a_slow_path_beside_a_fast_one_is_not_taken_for_a_drifting_load():
    rng, T = np.random.default_rng(0), 400
    u = rng.choice([-1.0, 1.0], (T // 25, 2)).repeat(25, axis=0)
    load, slow = 12.0 * (np.arange(T) > 30) * (np.arange(T) < 160), np.poly([0.98, 0.975])
    x = signal.lfilter([0.05], [1, -0.8], u[:, 0] + load) + signal.lfilter([1.6 * slow.sum()], slow, u[:, 1])
    series = Series.of(x + rng.normal(0, 0.004, T), u, np.arange(T) > 0, np.zeros(T, dtype=bool), 1e-6)
    fit = fit_transfer(series, None, search=True)
    assert len(fit.paths[1])
    after_50 = signal.lfilter(fit.paths[1], [1, *-fit.a], np.ones(50 - fit.structure.windows[1][0]))[-1]
    assert after_50 == pytest.approx(signal.lfilter([1.6 * slow.sum()], slow, np.ones(50))[-1], rel=0.4)


def test_the_base_gain_keeps_its_feedback_until_the_input_that_it_moves_is_known(process):
    plant = process(gain=[[1, 0.5]]).start({"gain": [[-0.2], [0]]})
    probe, policy, base = Probe(Settings.of(plant.controller._engine.config)), [1.0, 1.0], [2.0, 2.0]
    probe.review(Doubts(evident=(False, True), settled=(True, True), costly=(True, True)))
    assert probe.quiet(policy, base) == base
    probe.review(Doubts(evident=(True, False), settled=(True, True), costly=(True, True)))
    assert probe.quiet(policy, base) == policy
