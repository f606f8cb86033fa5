import numpy as np
import pytest

from dapctl.practical.run.overload import Overload

TRACKING = [{"kind": "quadratic", "on": "x"}, {"kind": "quadratic", "on": "du", "weight": 0.1}]


def test_a_setpoint_acts_on_its_own_tick_even_with_learning_frozen(loop):
    plant = loop(0.9, 0.5, noise=0.02).start(cost=TRACKING)
    plant.run(500)
    plant.controller.freeze()
    policies = plant.status["policy"]
    xs, us = plant.run(300, setpoint=3.0)
    assert us[0, 0] > 2
    assert xs[20:].mean() == pytest.approx(3.0, abs=0.1)
    assert plant.status["policy"] == policies
    plant.controller.freeze(False)
    plant.run(300)
    assert plant.status["policy"] > policies


@pytest.mark.parametrize("load", [0.03, 0.3, -1.5])
def test_a_constant_load_leaves_no_offset(loop, load):
    plant = loop(0.9, 0.5).start(cost=TRACKING)
    plant.run(2500)
    plant.load = load
    plant.run(1000)
    assert abs(plant.run(1000)[0].mean()) < 0.015
    assert plant.modes.count("probing") < 20


@pytest.mark.parametrize("kind", ["quadratic", "l1"])
def test_a_setpoint_out_of_reach_winds_nothing_up(loop, kind):
    plant = loop(0.8, 0.2, noise=0.02).start(cost=[{"kind": kind, "on": "x"}, TRACKING[1]])
    plant.run(300)
    assert plant.run(600, setpoint=50.0)[1][10:].min() > 4.99
    xs, us = plant.run(100, setpoint=1.0)
    assert us[0, 0] < 4
    assert np.abs(xs[15:] - 1).max() < 0.15


@pytest.mark.slow
def test_a_free_input_makes_up_for_one_at_its_limit(loop):
    plant = loop(0.5 * np.eye(2), [[0.5, 0.25], [0, 0.5]], noise=0.01).start({"u_min": -2, "u_max": [1, 5]}, TRACKING)
    plant.run(300)
    _, us = plant.run(400, setpoint=[4.0, 0.0])
    # With u0 = 1, x = (1 + u1/2, u1), which is nearest to (4, 0) at u1 = 1.2.
    assert us[100:].mean(0) == pytest.approx([1.0, 1.2], abs=0.05)


def test_a_lasting_change_of_the_cost_needs_no_new_model(loop):
    plant = loop(0.9, 0.5, noise=0.02).start(cost=TRACKING)
    plant.run(2000)
    xs, _ = plant.run(60, cost=[TRACKING[0] | {"target": 1.0}, TRACKING[1]])
    assert xs[20:].mean() == pytest.approx(1.0, abs=0.05)
    assert plant.status["samples"] > 1990


@pytest.mark.slow
def test_a_tight_rate_limit_holds_and_does_not_ring(loop):
    plant = loop([[0.98, 0.1], [0, 0.9]], [[0], [0.2]], noise=0.01).start(
        {"u_rate": 0.05}, [{"kind": "quadratic", "on": "x", "weight": [1, 0]}]
    )
    us = np.r_[[[0.0]], plant.run(1000)[1]]
    xs, later = plant.run(400, setpoint=[10.0, 0.0])
    assert np.abs(np.diff(np.r_[us, later], axis=0)).max() <= 0.05
    assert xs[:, 0].max() < 10.8
    assert np.abs(xs[150:, 0] - 10).max() < 0.3


def test_it_learns_from_what_the_actuator_really_did(loop):
    plant, applied = loop(0.9, 0.5).start(), None
    for _ in range(1000):
        applied = np.clip(plant.controller.step(plant.x, u_applied=applied), -0.1, 0.1)
        plant.advance(applied)
    assert plant.controller._engine.model().theta[0, 1] == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("factor", [-1, 0.1, 2.5])
@pytest.mark.slow
def test_a_changed_actuator_is_learned_again(coupled, factor, caplog):
    plant = coupled().start()
    plant.run(2500)
    assert "plant_changed" not in caplog.text
    plant.B[:, 0] *= factor
    plant.run(1500)
    assert plant.excess(1000) < 0.1
    assert "plant_changed" in caplog.text


def test_an_actuator_reversed_far_from_zero_is_not_left_at_its_limit(loop):
    plant = loop(0.9, 0.5, load=-1.0).start({"u_rest": 2.0}, TRACKING)
    plant.run(2000)
    plant.B = -plant.B  # The jump that follows looks like a load, and drives the input to its limit at once.
    plant.run(500)
    xs, us = plant.run(500)
    assert us.mean() == pytest.approx(-2.0, abs=0.05)
    assert xs.std() < 0.13


def test_an_overload_is_tested_once_and_then_held_at_the_limit(loop, caplog):
    caplog.set_level("INFO", "dapctl")
    plant = loop(0.9, 0.5).start(cost=TRACKING)
    plant.run(1000)
    plant.load = -3.0
    plant.run(200)
    assert "probing" in plant.modes[-200:]
    assert plant.run(1000)[1].min() == 5.0
    assert caplog.text.count("probing: the error stays large with u[0] at a limit") == 1


def test_a_runaway_under_a_limit_is_reported_for_as_long_as_it_grows():
    overload, found = Overload(), []
    for tick in range(1, 30):
        overload.doubtful(True, 20.0 * 2 ** min(tick, 18), 8, tick)
        found += [tick] * overload.running_away
    assert found == [16, 17, 18]


@pytest.mark.parametrize(("tick", "size"), [(4, 1e6), (40, 30.0), (1000, 1e3), (1000, -1e300)])
@pytest.mark.slow
def test_one_wild_reading_does_not_spoil_the_model(coupled, tick, size):
    plant = coupled().start()
    plant.run(tick)
    _, us = plant.run(1, sensor=lambda x: x + np.array([size, 0, 0]))
    assert np.abs(us).max() < 5  # A policy on the reading itself would saturate.
    plant.run(2000)
    assert plant.excess(1500) < 0.05
    assert plant.status["solve_failures"] == 0


@pytest.mark.slow
def test_a_sensor_that_sticks_for_a_while_does_not_spoil_the_model(coupled):
    plant = coupled().start()
    plant.run(2000)
    held = plant.x[0]
    plant.run(60, sensor=lambda x: np.r_[held, x[1:]])
    plant.run(100)
    assert plant.excess(500) < 0.06


@pytest.mark.slow
def test_heavy_tails_are_not_taken_for_change(loop, caplog):
    plant, rng = loop(0.9, 0.5, noise=0.0).start(), np.random.default_rng(0)
    for plant.load in 0.1 * rng.standard_t(3, 5000):
        plant.run(1)
    assert caplog.text == ""


def test_a_state_limit_trips_the_guard_and_control_resumes_without_a_jump(loop):
    plant = loop(0.9, 0.5, noise=0.02).start({"x_max": 4.0, "u_rest": 0.1, "setpoint": 2.0}, TRACKING, probe=0.3)
    plant.run(300)
    plant.x = np.array([6.0])
    _, us = plant.run(5)
    assert (plant.status["mode"], plant.status["reason"]) == ("fallback", "x[0] is 6, above x_max 4")
    assert (us == 0.1).all()
    xs, us = plant.run(100)
    assert us[plant.modes[-100:].index("auto"), 0] == 0.1
    assert xs[60:].mean() == pytest.approx(2.0, abs=0.05)


def test_a_state_that_runs_away_trips_the_guard(loop):
    plant = loop(0.9, 0.5).start()
    plant.run(500)
    plant.A, plant.B, plant.x = np.array([[1.1]]), np.zeros((1, 1)), np.ones(1)
    _, us = plant.run(120)
    assert (plant.status["mode"], us[-1, 0]) == ("fallback", 0.0)
    assert "running away" in plant.status["reason"] or "far from anything" in plant.status["reason"]


@pytest.mark.parametrize("seed", range(6))
def test_the_frequent_first_re_solves_do_not_hide_a_state_that_runs_away(loop, seed, caplog):
    plant = loop([[1.25, 0.1], [0, 0.7]], [[0.001], [0.01]], seed=seed).start({"u_min": -1, "u_max": 1})
    plant.run(50)
    assert "the plant is unstable" in caplog.text


def test_manual_watches_predicts_the_saving_and_hands_over_without_a_jump(loop):
    plant, rng = loop(0.95, 0.3, load=0.05).start(mode="manual"), np.random.default_rng(1)
    applied, costs = None, []
    for _ in range(2000):
        held = plant.controller.step(plant.x, u_applied=applied)
        assert applied is None or held == applied
        applied = -0.1 * plant.x + 0.3 * rng.standard_normal(1)
        costs.append(plant.x[0] ** 2 + 0.1 * applied[0] ** 2)
        plant.advance(applied)
    predicted = plant.status["predicted_saving"]
    plant.controller.set_mode("auto")
    assert plant.run(1, u_applied=applied)[1][0] == applied
    xs, us = plant.run(1500)
    assert "probing" not in plant.modes
    assert predicted == pytest.approx(1 - np.mean(xs**2 + 0.1 * us**2) / np.mean(costs), abs=0.05)

    plant.controller.set_mode("manual")
    assert (plant.run(5)[1] == us[-1]).all()


def test_after_watching_pure_feedback_it_promises_nothing_and_probes_where_the_plant_stands(loop):
    plant, applied = loop(0.9, 0.5, noise=0.02).start({"setpoint": 10.0}, TRACKING, mode="manual", probe=0.2), None
    for _ in range(500):
        plant.controller.step(plant.x, u_applied=applied)
        applied = 2.0 + 0.2 * (10 - plant.x)
        plant.advance(applied)
    assert plant.status["predicted_saving"] is None
    plant.controller.set_mode("auto")
    plant.run(1, u_applied=applied)
    xs, _ = plant.run(300)
    assert np.abs(xs - 10).max() < 0.6
    assert xs[100:].mean() == pytest.approx(10, abs=0.02)


@pytest.mark.slow
def test_all_actuators_reversed_at_once(loop):
    plant = loop(0.9 * np.eye(3), 0.3 * np.eye(3) + 0.05).start()
    plant.run(3000)
    plant.B = -plant.B
    _, us = plant.run(500)
    assert (np.abs(us) == 5).any(1).sum() < 30
    assert plant.excess(500) < 0.1
