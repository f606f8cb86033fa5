"""`Controller.model`, against known plants, python-control, and the loop itself."""

import json
import math
from dataclasses import replace

import control as ct
import numpy as np
import pytest

from dapctl.config import load_config
from dapctl.linear import LinearModel
from dapctl.model import Model, Noise
from dapctl.portrait import Portrait


def holds(interval, truth):
    return interval.low <= truth <= interval.high


def known(A, B, error=1e-4):
    """A plant that is known but for such an error in each coefficient."""
    A, B = np.atleast_2d(A), np.atleast_2d(B)
    model = Model.of_theta(np.column_stack([A, B, np.zeros(len(A))]), B.shape[1])
    deviations = error * np.random.default_rng(0).standard_normal((16, *model.coefficients.shape))
    plant = load_config({"plant": {"states": len(A), "inputs": B.shape[1]}}).plant
    return LinearModel(Portrait(model, deviations, None), plant)


def test_the_figures_and_matrices_of_a_process_with_a_measured_disturbance(process):
    names = {"x_names": ["Room (°C)", "No. 2"], "u_names": ["Valve (%)"], "period": 2.0}
    plant = process(gain=[[2, -1], [0, 0.5]], lag=12, delay=[[6, 2], [0, 3]], disturbances=1)
    plant.start(names, weight=[1, 0])
    assert plant.controller.model() is None
    for _ in range(400):
        plant.d = 0.9 * plant.d + plant.rng.normal()
        plant.run(1)
    model = plant.controller.model()
    steady = model.C @ np.linalg.solve(np.eye(len(model.A)) - model.A, model.B)
    np.testing.assert_allclose(steady, plant.gain, atol=0.1)
    assert [pair.gain.value for pair in model.pairs] == pytest.approx(steady.ravel())
    assert [pair.kind for pair in model.pairs] == ["settles", "settles", "none", "settles"]
    valve = model.pairs[0]
    assert holds(valve.gain, 2)
    assert holds(valve.time_constant, 24)
    assert valve.gain.high - valve.gain.low < 0.3
    assert [pair.dead_time and pair.dead_time.value for pair in model.pairs] == [12, 4, None, 6]

    system = model.to_control()
    assert (system.dt, system.input_labels, system.output_labels) == (2, ["Valve", "d[0]"], ["Room", "No_ 2"])
    response = ct.step_response(system[0, 0], valve.response.time[:50]).outputs
    np.testing.assert_allclose(response, valve.response.value[:50], atol=1e-9)
    assert json.loads(json.dumps(model.as_dict(), allow_nan=False))["pairs"][0]["output"] == "Room (°C)"


def test_intervals_cover_a_known_plant_and_are_not_needlessly_wide(loop):
    gains = []
    for seed in range(8):
        plant = loop(0.7, 0.6, seed=seed).start()
        plant.run(50)
        gains.append(plant.controller.model().pairs[0].gain)
    assert sum(holds(gain, 2) for gain in gains) >= 6
    assert np.median([gain.high - gain.low for gain in gains]) < 10 * np.std([gain.value for gain in gains])


def test_margins_agree_with_python_control_and_with_the_loop_itself(process):
    plant = process(gain=2, lag=10, delay=3).start(move_price=1.0)
    plant.run(300)
    model, controller = plant.controller.model(), plant.controller
    (margins,), (fast,) = model.quiet_margins, model.margins
    controller.freeze()

    # The controller's own impulse response, to a reading too small to be taken for a load step.
    answers = []
    for size in 0.0, 1e-3:
        twin = plant.twin()
        for _ in range(300):
            twin.step([50.0])
        answers.append([twin.step([50 + size * (t == 0)])[0] for t in range(600)])
    moves = np.diff(np.diff(answers, axis=0)[0] / 1e-3, prepend=0.0)
    omega = np.geomspace(1e-3, 3.1, 300)
    z = np.exp(1j * omega)
    L = -np.polyval(moves[::-1], 1 / z) / (1 - 1 / z) * model.to_control()(z)
    gain, phase, distance, _, crossover, _ = ct.stability_margins(ct.frd(L, omega, smooth=True))
    expected = gain, phase, math.radians(phase) / crossover, 1 / distance
    assert (margins.gain, margins.phase, margins.delay, margins.peak_sensitivity) == pytest.approx(expected, rel=0.02)

    def growth(factor):
        """Of a tiny oscillation, when the real controller meets its own model with the gain raised."""
        twin, state, xs = plant.twin(), np.zeros(len(model.A)), []
        rest = [twin.step([50.0]) for _ in range(300)][-1]
        for t in range(400):
            xs.append(model.C @ state)
            state = model.A @ state + model.B @ (factor * (twin.step(50 + xs[-1]) - rest) + 1e-5 * (t == 0))
        return np.ptp(xs[300:]) / np.ptp(xs[100:200])

    assert growth(0.95 * margins.gain) < 1 < growth(1.05 * margins.gain)

    def unrest(factor=1.0, late=0):
        """Of the noisy plant, long after a change of the setpoint has shown the estimator the model's error."""
        other = process(gain=factor * model.pairs[0].gain.value, lag=10, delay=3 + late)
        other.controller = plant.twin()
        other.controller.reset()
        return other.run(400, setpoint=56)[0][300:].std()

    assert fast.gain < margins.gain / 2
    assert max(unrest(0.9 * fast.gain), unrest(late=math.ceil(fast.delay) - 1)) < 0.1
    assert max(unrest(1.2 * fast.gain), unrest(late=math.ceil(fast.delay) + 1)) < 0.1, "the supervisor steps in"


@pytest.mark.parametrize(
    ("A", "B", "kinds", "figure", "value"),
    [
        ([[1, 0.1], [0, 0.5]], [[0], [1]], ["ramps", "settles"], "slope", 0.2),
        (1.1, 0.5, ["unstable"], "doubling_time", math.log(2, 1.1)),
        ([[0.8, 0.6], [-0.6, 0.8]], [[0], [1]], ["oscillates"] * 2, "cycle_time", 2 * math.pi / math.atan(0.75)),
        ([[0.5, -1], [0, 0.8]], [[1], [0.2]], ["returns", "settles"], "peak", 1.3),
        ([[0.5, -1], [0, 0.8]], [[1], [0.5]], ["settles"] * 2, "dip", 1.0),
        ([[0.9, 0], [0, 0.5]], [[1], [1e-5]], ["settles", "unclear"], "time_constant", -1 / math.log(0.9)),
        (0.999, 0.001, ["settles"], "time_constant", -1 / math.log(0.999)),
    ],
)
def test_each_kind_of_response_gets_the_figures_that_suit_it(A, B, kinds, figure, value):
    model = known(A, B)
    assert [pair.kind for pair in model.pairs] == kinds
    assert getattr(model.pairs[0], figure).value == pytest.approx(value, rel=0.01)
    np.testing.assert_array_equal(model.A, np.atleast_2d(A))


def test_a_lag_that_may_be_an_integrator_has_no_upper_bound():
    (pair,) = known(0.999, 0.01, error=1e-3).pairs
    assert pair.kind == "ramps"
    assert pair.gain.high == pair.time_constant.high == math.inf
    assert holds(pair.slope, 0.01)


def test_the_modes_of_the_load_are_left_out():
    modes, plain = [1, -1.9, 0.99], known(0.8, 0.4)
    a, b = -np.convolve([1, -0.8], modes)[1:], np.convolve([0, 0, 0.4], modes)
    noise = Noise(np.eye(1), np.eye(1), np.ones(1))
    model = replace(plain._portrait.model, a=a[:, None, None], b=b[:, None, None], quiet=noise)
    found = LinearModel(Portrait.of_model(model), plain._plant)
    assert np.sort(np.linalg.eigvals(found.A).real) == pytest.approx([0, 0, 0.8])
    assert (found.pairs[0].gain.value, found.pairs[0].dead_time.value) == pytest.approx((2, 2))
    assert found.pairs[0].gain.low is None
