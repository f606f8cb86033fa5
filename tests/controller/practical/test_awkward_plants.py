"""Plants and sensors that differ from the model's own form."""

import numpy as np
import pytest

from dapctl.practical.repeats import Repeats, holds, stale


@pytest.mark.parametrize("quantum", [0, 0.1])
def test_a_sensor_that_repeats_itself_between_measurements(process, quantum, caplog):
    plant = process(lag=25, delay=2, quantum=quantum, sampled_every=10).start()
    plant.run(300)
    for plant.load, setpoint in (4.0, 55), (-3.0, 46):
        xs, _ = plant.run(200, setpoint=setpoint)
        assert np.abs(xs[120:] - setpoint).mean() < 0.3
    assert plant.model.step_responses(200)[-1, 0, 0] == pytest.approx(1, rel=0.2)
    assert caplog.text == ""

    plant.run(3)
    twin, x = plant.twin(), plant.read()
    assert twin.step(x) == plant.controller.step(x)


def test_a_coarse_sensor_is_not_taken_for_one_that_repeats_itself():
    slow = np.round(20 * np.sin(np.arange(2000) / 100))
    with_gaps = np.r_[slow[:300], slow[500:900], slow[1200:1500], slow[1700:], slow[100:]]
    noisy = np.round(np.random.default_rng(0).normal(0, [0.3, 0.6, 1, 3], (2000, 4)))
    assert (holds(with_gaps[:, None]), holds(noisy)) == (None, None)
    assert holds(np.column_stack([slow, slow[::40].repeat(40)]))[0].tolist() == [1, 80]


def test_the_same_repeats_are_dropped_from_a_record_and_from_tick_to_tick():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40).repeat(rng.choice([1, *[4, 5] * 7, 30], 40))
    x[1:][rng.random(len(x) - 1) < 0.05] = np.nan
    repeats, patience, dropped = Repeats.at(x[:1]), holds(x[:, None]), [False]
    for reading in x[1:, None]:
        repeats = repeats.after(reading, patience)
        dropped.append(repeats.counts[0] > 0)
    seen = np.isfinite(x)
    assert 40 <= (~stale(x[seen])).sum() < 100
    np.testing.assert_array_equal(np.array(dropped)[seen], stale(x[seen]))


@pytest.mark.slow
def test_jumps_of_the_output_neither_bend_the_model_nor_make_the_loop_ring(process):
    plant = process(lag=30, second_lag=8, delay=4).start()
    plant.run(200)
    for rest, setpoint in (55, 46), (45, 42), (54, 55), (44, 56), (53, 52):
        plant.run(100, setpoint=setpoint)
        plant.rest = rest
        assert np.abs(plant.run(100)[0][50:] - setpoint).max() < 0.7
    assert plant.model.step_responses(300)[-1, 0, 0] == pytest.approx(1, rel=0.1)


def test_a_load_behind_a_slow_zero_is_not_answered_with_a_larger_upset(process):
    plant = process(gain=0.7, lag=40, second_lag=2, zero=150, delay=2).start()
    plant.run(200)
    for plant.load, setpoint in (5.0, 54), (-3.0, 46), (4.0, 52), (-4.0, 50):
        _, us = plant.run(100)
        assert np.abs(us - 50).max() < 30
        plant.run(100, setpoint=setpoint)


@pytest.mark.slow
def test_a_dead_time_that_drifts_is_followed(process):
    plant, errors = process(lag=12, delay=14).start(), []
    for k, setpoint in enumerate([50, 57, 44, 56, 47, 53, 45, 55]):
        for delay in 4 + k, 5 + k:
            plant.delay = np.array([[delay]])
            errors.append(np.abs(plant.run(100, setpoint=setpoint)[0][50:] - setpoint).mean())
    assert max(errors[1:]) < 1.2
    assert np.median(errors) < 0.1
    if plant.controller.model().varying:
        pytest.xfail("the drift in time has been taken for a dead time that varies along the input")
    assert plant.model.dead_times[0, 0] == pytest.approx(12, abs=1)


@pytest.mark.slow
def test_a_load_on_a_fast_path_beside_a_slow_one_is_not_answered_with_a_larger_upset(process):
    plant = process(gain=[[1, 0.3], [0.3, 1]], lag=[[2, 150], [3, 200]], delay=[[0, 10], [1, 20]]).start()
    plant.run(300)
    for load, setpoint in ([3, -1], [46, 47]), ([-1, 3], [53, 54]), ([2, 0], [51, 52]), ([-2, 1], [50, 53]):
        plant.run(125, setpoint=setpoint)
        plant.load = np.array(load)
        assert np.abs(plant.run(125)[0][:, 0] - setpoint[0]).max() < 5
