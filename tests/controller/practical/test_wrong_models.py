"""Margins, the supervisor, the competition of models and the test signal, on plants that are not what was learned."""

from collections import deque

import control as ct
import numpy as np
import pytest

from dapctl import ConfigError, Controller

OMEGA = np.geomspace(2e-3, 3.1, 200)


def loop_response(plant):
    """L(ω) at the inputs, from the frozen controller's answers to tiny readings, and from its model."""
    plant.controller.freeze()
    rest, answers = np.full(len(plant.gain), 50.0), []
    for pulse in 0 * rest, *(1e-3 * np.eye(len(rest))):
        twin = plant.twin()
        for _ in range(400):
            twin.step(rest)
        answers.append([twin.step(rest + pulse * (t == 0)) for t in range(600)])
    moves = np.diff((np.array(answers[1:]) - answers[0]).T / 1e-3, axis=1, prepend=0.0)
    z, system = np.exp(1j * OMEGA), plant.controller.model().to_control()
    feedback = np.einsum("wt,utx->wux", z[:, None] ** -np.arange(600.0) / (1 - 1 / z[:, None]), moves)
    return -feedback @ np.moveaxis(system(z, squeeze=False), 2, 0)


@pytest.mark.parametrize(
    ("kind", "bound"),
    [
        ({"lag": 10, "delay": 6}, 1.4),
        ({"lag": 20, "second_lag": 4, "delay": 1}, 2.0),
        ({"gain": [[1.0, 0.6], [0.5, 0.8]], "lag": 8, "delay": [[1, 4], [3, 2]]}, 1.7),
    ],
    ids=["dead time", "two lags", "coupled"],
)
def test_max_sensitivity_bounds_the_loop_that_is_played(process, kind, bound):
    plant = process(**kind).start(max_sensitivity=bound)
    plant.run(300)
    status, L = plant.controller.status(), loop_response(plant)
    assert (status["keenness"], status["solve_failures"]) == (0, 0)
    peak = np.linalg.norm(np.linalg.inv(np.eye(L.shape[1]) + L), 2, axis=(1, 2)).max()
    assert 1.1 < peak <= 1.01 * bound
    assert status["sensitivity"] == pytest.approx(peak, rel=0.03)
    assert max(one.peak_sensitivity for one in plant.controller.model().margins) <= bound
    assert status["response_share"] > 0.1
    for j in range(L.shape[1]):  # With the other loops closed.
        own = 1 / np.linalg.inv(np.eye(L.shape[1]) + L)[:, j, j] - 1
        assert ct.stability_margins(ct.frd(own, OMEGA, smooth=True))[2] >= 0.99 / bound


def test_without_the_key_the_robust_law_has_ordinary_margins_and_a_right_model_earns_the_keen_one(process):
    plant = process(lag=10, delay=6).start()
    plant.run(300)
    plant.run(200, setpoint=55)
    model = plant.controller.model()
    (robust,), (keenest,) = model.robust_margins, model.margins
    assert robust.peak_sensitivity <= 1.7 < keenest.peak_sensitivity
    assert robust.gain > 2.4
    assert robust.delay > 0.4 * 6
    assert plant.controller.status()["keenness"] == 1


@pytest.mark.parametrize(
    ("plant", "learning", "words"),
    [
        ({}, {"max_sensitivity": 1.0}, "max_sensitivity"),
        ({}, {"max_sensitivity": 1.7, "profile": "paper"}, "paper profile cannot keep it"),
        ({"effect": [[2]]}, {}, "expected 1 if more input ends in more output"),
        ({"effect": [[1], [1]]}, {}, "expected 1 rows"),
    ],
)
def test_bad_settings_are_named(plant, learning, words):
    with pytest.raises(ConfigError, match=words):
        Controller.from_config({"plant": {"states": 1, "inputs": 1} | plant, "learning": learning})


def wide_swings(us, size):
    """How often the input has turned, after a move of at least that size."""
    turns, extreme, direction = 0, us[0], 0
    for u in us:
        if (u - extreme) * direction > 0:
            extreme = u
        elif abs(u - extreme) > size:
            turns, extreme, direction = turns + bool(direction), u, np.sign(u - extreme)
    return turns


@pytest.mark.parametrize(
    ("frozen", "change", "cycles"),
    [(True, {"gain": 2}, 3), (True, {"gain": 4}, 3), (True, {"delay": 8}, 5), (False, {"gain": 4}, 3)],
    ids=str,
)
def test_a_loop_that_has_changed_is_calm_within_a_few_cycles(process, frozen, change, cycles):
    plant = process(lag=10, delay=6).start()
    plant.run(400)
    plant.controller.freeze(frozen)
    plant.change(**change)
    xs, us = plant.run(300, setpoint=54)
    assert wide_swings(us[:, 0], 5) <= 2 * cycles
    assert 0 < us.min() <= us.max() < 100
    assert np.abs(xs[200:] - 54).mean() < 0.25
    assert "fallback" not in plant.modes


def test_a_frozen_policy_does_not_stay_at_a_limit_that_makes_the_error_worse(process):
    plant = process(lag=10, delay=2).start()
    plant.run(300)
    plant.controller.freeze()
    plant.change(gain=-1)
    _, us = plant.run(600, setpoint=54)
    assert plant.modes[-600:].count("fallback") > 200
    assert (us == 100).mean() < 0.2


def test_a_restless_load_is_not_taken_for_an_oscillation(process):
    plant = process(lag=10, delay=1).start()
    plant.run(300)
    plant.controller.freeze()
    for t in range(500):
        plant.load = 15 * np.sin(t / 12)
        plant.run(1)
    status = plant.controller.status()
    assert status["guard_trips"] == 0
    assert status["gain_factor"] < 1.2


@pytest.mark.slow
def test_an_actuator_that_is_dead_for_a_while_is_reported_and_ruins_nothing(process, caplog):
    plant = process(lag=10, delay=3).start()
    plant.run(400)
    plant.change(gain=0)
    plant.run(400, setpoint=55)
    assert "no effect of u[0] can be seen any more" in caplog.text
    assert plant.model.step_responses(100)[-1, 0, 0] == pytest.approx(1, rel=0.15)
    plant.change(gain=1)
    xs, _ = plant.run(200)
    assert np.abs(xs[100:] - 55).mean() < 0.3


@pytest.mark.slow
def test_a_plant_that_comes_back_finds_its_model_waiting(process):
    plant = process(lag=10, delay=3).start()
    for gain, ticks in (1, 400), (3, 400), (1, 200):
        plant.change(gain=gain)
        for setpoint in np.resize([54, 46], ticks // 50):
            plant.run(50, setpoint=setpoint)
        assert plant.model.step_responses(100)[-1, 0, 0] == pytest.approx(gain, rel=0.1)
    assert plant.controller.status()["samples"] > 400


@pytest.mark.parametrize("kind", ["average", "echo", "noisy hold"])
def test_a_response_that_no_lag_and_dead_time_describe(process, kind):
    plant, past = process(lag=8, delay=1, noise=0.03).start(), deque([50.0] * 20, 20)

    def sensor(x):
        past.append(x[0])
        if kind == "noisy hold":
            return [past[-1 - plant.t % 8] + plant.rng.normal(0, 0.01)]
        return [np.mean(past) if kind == "average" else 0.55 * past[-1] + 0.45 * past[0]]

    plant.run(400, sensor)
    plant.load = 5.0
    xs, us = plant.run(300, sensor, setpoint=53)
    assert np.abs(xs[200:] - 53).mean() < 0.25
    assert 0 < us.min() <= us.max() < 100


def test_it_never_acts_against_a_stated_effect(process):
    plant = process(gain=-1, lag=5).start({"effect": [[1]]})
    _, us = plant.run(300, setpoint=60)
    assert "the data contradict plant.effect" in plant.controller.status()["solve_error"]
    assert us.min() >= 40, "only the test signal goes below the base policy"

    plant = process(gain=-1, lag=5).start({"effect": [[-1]]})
    assert np.abs(plant.run(200, setpoint=60)[0][150:] - 60).mean() < 0.2


def test_no_test_enlarges_an_error_that_the_input_cannot_undo(process):
    plant = process(gain=0.02, lag=np.inf, u_rest=0, noise=0.02).start({"effect": [[1]], "setpoint": 45})
    _, us = plant.run(100)
    assert us.max() == 0
