"""Floors and ceilings, measured disturbances, what is known ahead, and relays."""

import daqp
import numpy as np
import pytest

from dapctl import ConfigError, Controller, StepError
from dapctl.practical.kernel import choice


def test_a_ceiling_on_an_unpriced_output_holds_through_the_test_signal_and_a_setpoint_step(process):
    plant = process(gain=[[1.0], [1.0]], lag=[[30], [2]]).start({"x_ceiling": [np.inf, 66]}, weight=[1, 0])
    xs = np.vstack([plant.run(200)[0], plant.run(200, setpoint=62)[0]])
    assert 65 < xs[:, 1].max() < 66.2
    assert xs[-50:, 0].mean() == pytest.approx(62, abs=0.1)


@pytest.mark.slow
def test_noise_crosses_a_ceiling_about_as_often_as_the_risk_allows(process):
    plant, rng = process(lag=10, delay=2, noise=0.02).start({"x_ceiling": 53, "risk": 0.05}), np.random.default_rng(0)
    xs = []
    for _ in range(2500):
        plant.load = 0.95 * plant.load + rng.normal(0, 0.5)
        xs.append(plant.run(1, setpoint=60)[0])
    assert 0.02 < np.mean(np.array(xs[1000:]) > 53) < 0.08


def test_a_limit_that_cannot_be_kept_is_missed_by_the_least_and_the_status_says_so(process):
    plant = process(lag=5).start({"x_ceiling": 60})
    plant.run(150)
    assert plant.controller.status()["limit"] is None
    plant.load = 70.0
    assert plant.run(260)[1][190:].max() == 0  # Once the pinned input has been tested.
    assert plant.controller.status()["limit"].startswith("x_ceiling[0] cannot be kept")


def test_the_solver_is_idle_while_no_limit_binds_and_its_failure_is_safe_and_counted(version, process, monkeypatch):
    plant, derived = process(lag=10).start({"x_ceiling": 70, "u_rate": 5.0}), choice.derived
    plant.run(200)
    plant.controller.freeze()  # A re-solve has quadratic programmes of its own.
    monkeypatch.setattr(daqp, "solve", lambda *_, **__: (np.zeros(1), 0.0, -4, {}))
    monkeypatch.setattr(choice, "derived", lambda *given: derived(*given) | {"active": 0})  # No room for the kernel's.
    plant.controller = plant.twin()
    last = plant.run(50)[1][-1:]
    assert plant.controller.status()["plan_failures"] == 0
    xs, us = plant.run(100, setpoint=65)
    assert plant.controller.status()["plan_failures"] > 0
    assert np.abs(np.diff(np.r_[last, us], axis=0)).max() <= 5
    assert xs[-1, 0] == pytest.approx(65, abs=0.3)


def test_a_measured_disturbance_is_fed_forward_with_its_own_dead_time(process):
    plant = process(gain=[[1.0, 0.8]], lag=10, delay=[[2, 9]], disturbances=1).start()
    for plant.d in np.random.default_rng(0).uniform(-10, 10, (10, 1)):
        xs, _ = plant.run(50)
    assert plant.model.dead_times.tolist() == [[2, 9]]
    assert np.abs(xs - 50).max() < 0.6


def test_a_setpoint_known_ahead_is_met_on_time(process):
    plant = process(lag=8, delay=10).start()
    plant.run(200)
    plant.run(1, ahead={"setpoint": [50.0] * 40 + [56.0]})
    xs, _ = plant.run(80)
    assert np.abs(xs[:30] - 50).max() < 0.5
    assert np.abs(xs[43:] - 56).max() < 0.6
    assert plant.controller.status()["setpoint"] == [56]


def test_a_plain_setpoint_ends_a_schedule_only_if_it_differs(process):
    plant = process().start()
    plant.run(1, ahead={"setpoint": np.arange(50.0, 60.0)})
    plant.run(1, setpoint=51)
    assert plant.controller.status()["ahead"] == {"setpoint": 9}
    plant.run(3, setpoint=40)
    assert (plant.controller.status()["ahead"], plant.controller.status()["setpoint"]) == ({}, [40])


def test_it_stores_heat_before_the_price_rises(process):
    cost = [{"kind": "quadratic", "on": "du", "weight": 1e-5}]
    plant = process(gain=0.3, lag=60, noise=0.02).start({"x_floor": 49, "x_ceiling": 55}, cost)
    price = np.where(np.arange(700) % 100 < 80, 0.001, 0.01)
    runs = [plant.run(1, ahead={"price": price[t : t + 60]}) for t in range(600)]
    xs, us = (np.ravel(part)[300:] for part in zip(*runs, strict=True))
    assert us[price[300:600] > 0.005].mean() < 0.15 * us.mean()
    assert 48.9 < xs.min() < xs.max() < 55.1


@pytest.mark.parametrize(
    ("ahead", "named"),
    [
        ({"setpont": [1.0]}, "did you mean 'setpoint'"),
        ({"setpoint": [[1.0, 2.0]]}, r"ahead.setpoint\[0\] has 2 entries"),
        ({"price": np.ones(1025)}, "ahead.price has 1,025 rows"),
        ({"x_floor": [1.0, np.nan]}, r"ahead.x_floor\[1\]\[0\] is nan"),
        ({"d": [1.0]}, "plant.disturbances is 0"),
        ([1.0], "expected a mapping"),
    ],
)
def test_a_bad_schedule_is_refused_by_name_with_a_safe_action(process, ahead, named):
    with pytest.raises(StepError, match=named) as refusal:
        process().start().run(1, ahead=ahead)
    assert (refusal.value.code, refusal.value.u.tolist()) == ("bad_ahead", [50])


@pytest.mark.parametrize("key", [{"disturbances": 1}, {"x_floor": 0}, {"risk": 0.1}, {"u_levels": [0, 1]}])
def test_the_paper_profile_refuses_these_keys_by_name(key):
    with pytest.raises(ConfigError, match=f"plant.{next(iter(key))}: the paper profile"):
        Controller.from_config({"plant": {"states": 1, "inputs": 1} | key, "learning": {"profile": "paper"}})


@pytest.mark.parametrize("levels", [[0, 100], [0, 30, 60, 100]])
def test_a_relay_keeps_its_levels_and_its_dwell_in_every_mode_and_beats_a_thermostat(process, levels):
    def make():
        return process(gain=0.2, lag=30, delay=5, noise=0.02, u_rest=0, rest=40)

    plant = make().start({"u_levels": levels, "u_dwell": 4, "x_max": 70}, [{"kind": "quadratic", "on": "x"}])
    xs, us = plant.run(700, setpoint=49)
    us = np.r_[us, plant.run(3, sensor=lambda x: [71.0])[1], plant.run(40)[1]].ravel()
    assert {"probing", "auto", "fallback"} == set(plant.modes)
    assert set(us) <= set(levels)
    assert np.diff(np.flatnonzero(np.diff(us))).min() >= 4

    rival, u, since, errors = make(), 0.0, 9, []
    for _ in range(700):
        wanted = 100.0 * (rival.read()[0] < 49)
        u, since = (wanted, 1) if wanted != u and since >= 4 else (u, since + 1)
        errors.append(rival.advance([u])[0] - 49)
    assert np.mean((xs[400:] - 49) ** 2) < 0.5 * np.mean(np.square(errors[400:]))
