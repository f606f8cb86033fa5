"""Plants that are not linear: what is learned of them, and how they are then controlled."""

import copy
import json
import logging
import math

import numpy as np
import pytest

from dapctl import ConfigError, Controller
from dapctl.nonlinear.curve import Curve
from dapctl.nonlinear.stem import Stem
from dapctl.nonlinear.variation import Variation
from dapctl.practical.run.ramp import Ramp
from dapctl_transport.model_text import model_lines
from dapctl_transport.report.panels.curves import curves


def sticking(band, slip):
    return lambda u, at: u - math.copysign(band - slip, u - at) if abs(u - at) > band else at


def test_a_curve_and_its_inverse_agree_within_and_beyond_the_knots():
    rng = np.random.default_rng(0)
    curve = Curve(np.cumsum(rng.uniform(0.1, 2, 9)), np.cumsum(rng.uniform(0.1, 2, 9)))
    values = rng.uniform(-10, 25, 200)
    np.testing.assert_allclose(curve.inverse(curve(values)), values)
    np.testing.assert_allclose([curve.at(value) for value in values], curve(values))


@pytest.mark.parametrize("stem", [Stem(2, 1.5), Stem(3), Stem(rate=0.7), Stem(step=4, origin=1), Stem(1, 0.4, 2)])
def test_a_stem_moves_alike_along_a_record_and_tick_by_tick(stem):
    commands = 49 + np.r_[0, np.random.default_rng(0).normal(0, 2, 300)].cumsum()
    at, positions = commands[0], []
    for command in commands:
        positions.append(at := stem.moved(at, command))
    np.testing.assert_allclose(stem.positions(commands, np.arange(len(commands)) > 0), positions)


@pytest.mark.parametrize("steady", [50.6, 49.2, 53.0])
def test_a_stem_that_slips_is_placed_finer_than_its_slip_and_then_left_alone(steady):
    stem, at, commands = Stem(2, 1.5), 50.0, [50.0]
    for _ in range(6):
        commands.append(stem.command(steady, steady, at, commands[-1]))
        at = stem.moved(at, commands[-1])
    assert at == pytest.approx(steady)
    assert len(set(commands[2:])) == 1


def test_a_variation_makes_a_lag_of_any_speed_look_like_the_usual_one():
    rng, speeds = np.random.default_rng(0), np.array([-1.0, 0.2, 0.9])
    variation = Variation(0, np.array([0.0, 1, 2]), np.array([0 * speeds, speeds, 0 * speeds]), 9.0, 0.0, 0)
    pushes, signal = np.r_[0, rng.normal(size=99)], rng.uniform(0, 2, 100)
    real = usual = 0.0
    for push, value, v in zip(pushes, signal, variation.undone(pushes, signal, np.arange(100) > 0), strict=True):
        real += (1 - math.exp(-math.exp(np.interp(value, [0, 1, 2], speeds)) / 9)) * (push - real)
        usual += (1 - math.exp(-1 / 9)) * (v - usual)
        assert usual == pytest.approx(real)


def test_an_equal_percentage_valve_is_learned_and_shown(rig):
    plant = rig(valve=lambda u: 50 * 20 ** ((u - 50) / 100)).primed({"u_names": ["Valve <b> (%)"]})
    model = plant.controller.model()
    (curve,) = model.curves
    assert (curve.is_input, curve.dead_zones, model.play, model.varying) == (True, (), (), ())
    middles, now = (curve.values[1:] + curve.values[:-1]) / 2, model.operating_point[model.inputs[0]]
    np.testing.assert_allclose(curve.gains[2:-2], 20 ** ((middles[2:-2] - now) / 100), rtol=0.2)
    assert model.pairs[0].gain.value == pytest.approx(0.5 * math.log(20) * 20 ** ((now - 50) / 100), rel=0.15)
    assert "Valve <b>: the gain is" in "\n".join(model_lines(model))
    assert "Effect of Valve &lt;b&gt; (%)" in curves(model)
    assert json.loads(json.dumps(model.as_dict()))["curves"][0]["values"] == curve.values.tolist()


def test_a_dead_zone_is_measured(rig):
    plant = rig(valve=lambda u: 50 + max(u - 56, 0) + min(u - 44, 0)).primed()
    ((low, high),) = plant.controller.model().curves[0].dead_zones
    assert (low, high) == pytest.approx((44, 56), abs=2.5)


@pytest.mark.parametrize(
    ("stem", "found", "words"),
    [
        (sticking(3, 2), (3, 2, 0, None), "it sticks until"),
        (sticking(2, 0), (2, 0, 0, None), "backlash"),
        (lambda u, at: 5 * round(u / 5), (0, 0, 5, None), "steps of 5"),
        (lambda u, at: at + np.clip(u - at, -1.5, 1.5), (0, 0, 0, 1.5), "it moves by at most 1."),
    ],
    ids=["stiction", "backlash", "steps", "slow"],
)
def test_an_actuators_play_is_measured(rig, stem, found, words):
    model = rig(stem=stem).primed().controller.model()
    (play,) = model.play
    assert (play.band, play.slip, play.step, play.rate) == pytest.approx(found, abs=0.25)
    assert words in "\n".join(model_lines(model))
    assert not model.curves


def test_a_sticking_valve_does_not_hunt(rig):
    plant = rig(stem=sticking(3, 2)).primed()
    xs, us = plant.frozen().run(250, 53.1)
    assert np.abs(xs[100:] - 53.1).mean() < 0.4
    assert np.count_nonzero(np.diff(us[100:])) < 8


def test_a_linear_plant_gets_nothing(rig):
    plant = rig().primed()
    model = plant.controller.model()
    assert (model.curves, model.play, model.varying, model.operating_point) == ((), (), (), {})
    assert not curves(model)


def test_a_frozen_policy_is_calm_all_along_a_titration_curve_and_keeps_its_ceiling(rig):
    plant = rig(curve=lambda z: 50 + 6 * math.asinh((z - 50) / 3)).primed({"x_ceiling": 63})
    assert [curve.is_input for curve in plant.controller.model().curves] == [False]
    for setpoint in 36, 50, 61:
        xs, us = plant.frozen().run(120, setpoint)
        assert np.abs(xs[70:] - setpoint).max() < 0.4
        assert np.ptp(us[70:]) < 5
    xs, _ = plant.run(150, 66)
    assert 62 < xs[60:].mean() < 63
    assert xs.max() < 63.5


def test_a_signal_that_spans_decades(rig):
    plant = rig(curve=lambda z: 10 ** ((z - 50) / 15), noise=0.0, relative_noise=0.01).primed({"setpoint": 1})
    for setpoint in 0.05, 20, 0.3:
        xs, _ = plant.frozen().run(150, setpoint)
        np.testing.assert_allclose(xs[100:], setpoint, rtol=0.05)


def test_heating_that_is_faster_than_cooling(rig):
    (found,) = rig(speed=lambda z, push: 2.0 if push > z else 0.5).primed().controller.model().varying
    assert found.rising_speed == pytest.approx(4, rel=0.2)


def test_gain_lag_and_dead_time_follow_a_measured_throughput(rig, caplog):
    plant = rig(flowing=True, delay=6).primed({"d_names": ["Flow"], "period": 2.0}, ticks=1000)
    (found,) = plant.controller.model().varying
    assert found.along.name == "Flow"
    model = plant.controller.model()
    _, u, flow = model.operating_point.values()
    assert model.pairs[1].gain.value == pytest.approx(-u / flow**2, rel=0.25)
    np.testing.assert_allclose(found.dead_times, 2 * 6 / found.values, atol=3)
    np.testing.assert_allclose(found.lags, 2 * 10 / found.values, rtol=0.35)
    assert found.gains[0] / found.gains[-1] == pytest.approx(found.values[-1] / found.values[0], rel=0.25)
    with caplog.at_level(logging.WARNING):
        for plant.flow in 0.65, 1.4:
            xs, _ = plant.run(180, 50)
            assert np.abs(xs[130:] - 50).max() < 0.6
    assert not caplog.messages


def test_the_signal_to_schedule_on_can_be_named():
    config = {"plant": {"states": 1, "inputs": 1, "disturbances": 2, "d_names": ["Outside (°C)", "Flow (l/s)"]}}
    for name in "Flow", "Flow (l/s)", "d[1]":
        assert Controller.from_config(config | {"learning": {"varies_with": name}})._engine.config.varies_with == 3
    with pytest.raises(ConfigError, match=r"varies_with: no signal is called .Flw.*Flow"):
        Controller.from_config(config | {"learning": {"varies_with": "Flw"}})


def test_a_curve_is_learned_in_ordinary_operation_and_a_checkpoint_goes_on_exactly(rig, caplog, tmp_path):
    plant = rig(valve=lambda u: 50 * 20 ** ((u - 50) / 100)).start()
    with caplog.at_level(logging.WARNING):
        for setpoint in 50, 80, 30, 95, 25:
            xs, _ = plant.run(90, setpoint)
    assert not caplog.messages
    assert plant.controller.model().curves
    assert np.abs(xs[50:] - 25).max() < 0.3
    twin = copy.copy(plant)
    twin.controller, twin.pushes, twin.rng = (
        Controller.from_config(plant.config),
        plant.pushes[:],
        copy.deepcopy(plant.rng),
    )
    plant.controller.save(tmp_path / "learned")
    twin.controller.load(tmp_path / "learned")
    twin.controller._engine._takes_any_tick = False
    np.testing.assert_array_equal(twin.run(60, 70), plant.run(60, 70))


def test_a_ramp_is_followed_without_trailing(rig):
    plant = rig().primed().frozen()
    plant.run(60, 40)
    errors = [plant.run(1, 40 + 0.15 * t)[0][0] - 40 - 0.15 * t for t in range(120)]
    assert abs(np.mean(errors[50:])) < 0.15


@pytest.mark.parametrize(
    ("setpoints", "slope"),
    [([0, 1, 2, 3, 4], 1), ([0, 0, -2, -2, -4, -4, -6, -6, -8], -1), ([0, 5, 5, 5], 0), ([0, 1, 0, 2, 1, 2], 0)],
    ids=["ramp", "stairs", "step", "noise"],
)
def test_only_a_ramp_has_a_slope(setpoints, slope):
    ramp = Ramp.at([0.0])
    for setpoint in setpoints:
        ramp = ramp.after([setpoint], 1) or Ramp.at([setpoint])
    assert ramp.slopes == ([slope] if slope else None)


def test_an_input_is_off_or_at_least_its_minimum_and_only_starts_and_stops_keep_the_dwell(rig):
    plant = rig().primed({"u_min_on": 30, "u_dwell": 12}).frozen()
    _, low = plant.run(200, 18)
    xs, high = plant.run(100, 60)
    us = np.r_[low, high]
    assert not ((us > 0) & (us < 30)).any()
    switches = np.flatnonzero(np.diff(us > 0))
    assert len(switches) > 3
    assert np.diff(switches).min() >= 12
    assert len(set(high[:12])) > 3
    assert np.abs(xs[60:] - 60).max() < 0.4


def test_no_move_is_smaller_than_u_step(rig):
    xs, us = rig().primed({"u_step": 1.0}).frozen().run(200, 57)
    moves = np.abs(np.diff(us))
    assert moves[moves > 0].min() >= 1
    assert np.count_nonzero(moves[80:]) < 25
    assert np.abs(xs[80:] - 57).mean() < 0.6


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"u_min_on": 120}, r"u_min_on\[0\] is 120"),
        ({"u_min_on": 5, "u_min": -math.inf}, "a u_min to be off at"),
        ({"u_step": 3, "u_rate": 2}, r"u_step\[0\] is 3"),
        ({"u_step": -1}, r"u_step\[0\] is -1"),
        ({"u_step": 1, "u_levels": [0, 100]}, "has u_levels"),
    ],
)
def test_impossible_minimums_and_steps_are_refused(keys, message):
    with pytest.raises(ConfigError, match=message):
        Controller.from_config({"plant": {"states": 1, "inputs": 1, "u_min": 0, "u_max": 100} | keys})


def test_a_first_test_that_can_only_heat_shrinks_once_the_plant_is_too_warm(process):
    plant = process(gain=20, lag=400, second_lag=6, delay=1, noise=0.3, rest=20, u_rest=0).start(probe=20)
    xs, _ = plant.run(60)
    assert xs.max() < 45
