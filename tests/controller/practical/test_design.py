from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import linalg, stats

from dapctl.costs import checked_cost
from dapctl.costs.batch import CostBatch
from dapctl.model import Model, Noise
from dapctl.practical.design.blur import BlurredCost, MeanCost
from dapctl.practical.design.lqr import regulator
from dapctl.practical.design.observer import observer
from dapctl.practical.dynamics import Dynamics
from dapctl.practical.identify.likelihood import Covariance, Ratios, SensorCovariance, Series
from dapctl.practical.identify.windows import explained_by_windows
from dapctl.practical.kernel.choice import estimator_for
from dapctl.practical.run.constrain import least_distance
from dapctl.practical.run.estimator import Estimator


@pytest.mark.parametrize("seed", range(5))
def test_the_regulator_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    A, B, root = rng.standard_normal((5, 5)) / 2, rng.standard_normal((5, 2)), rng.standard_normal((7, 7))
    W = root @ root.T + 0.1 * np.eye(7)
    expected = linalg.solve_discrete_are(A, B, W[:5, :5], W[5:, 5:], s=W[:5, 5:])
    np.testing.assert_allclose(regulator(A, B, W).P, expected, rtol=1e-6)


@pytest.mark.parametrize("kind", ["quadratic", "l1", "l2", "huber", "hinge", "max", "linear"])
@pytest.mark.parametrize("varying", [False, True])
def test_a_blurred_cost_agrees_with_sampling(kind, varying):
    rng = np.random.default_rng(0)
    terms = [
        {"kind": kind, "on": "xu", "target": varying * rng.normal(0, 0.5, 3), "weight": 1 + varying * rng.random()}
        for _ in range(64)
    ]
    costs = [checked_cost(term, 2, 1) for term in terms]
    mean, sd = np.array([0.4, -0.9, 0.2, 0.0]), np.array([1.0, 0.7, 1.3, 1.0])
    blurred = BlurredCost(MeanCost(costs, 2, 1), np.diag(sd**2))
    (value,), (gradient,), (hessian,) = blurred.evaluate(mean[None], np.eye(4))

    normal = rng.standard_normal((2000, 64, 4))
    values, slopes = CostBatch(costs, 2, 1).evaluate(mean + sd * normal)
    assert value == pytest.approx(values.mean(), abs=0.05)
    assert gradient == pytest.approx(slopes.mean((0, 1)), abs=0.04)
    assert hessian == pytest.approx(np.einsum("nki,nkj->ij", normal / sd, slopes) / values.size, abs=0.06)


def test_step_responses_follow_the_difference_equation():
    theta = np.array([[0.5, 0.2, 1.0, 2.0, 7.0]])
    model = Model.of_theta(theta, inputs=1)
    assert model.step_responses(3)[:, 0, 0] == pytest.approx([0, 1, 3.5, 4.95])
    assert model.theta == pytest.approx(theta)


def second_order_model():
    noise = Noise(np.array([[0.02]]), np.array([[1e-3]]), np.array([0.3]))
    a, b = np.array([[[1.5]], [[-0.56]]]), np.array([[[0.0]], [[0.0]], [[0.1]], [[0.05]]])
    return Model(a, b, np.zeros(1), np.zeros(2), np.ones(2), 1, noise, noise)


def test_the_estimator_agrees_with_a_plain_kalman_filter_where_readings_are_missing(version):
    model, rng = second_order_model(), np.random.default_rng(0)
    dynamics = Dynamics.of(model)
    steady = observer(model, dynamics, np.zeros((0, 1)), wandering=True)
    F, Q = dynamics.transition[:3, :3], np.diag([1e-3, 0.02, 0])
    P = linalg.solve_discrete_are(F.T, np.eye(3, 1, -1), Q, [[0.3]])
    np.testing.assert_allclose(steady.covariance[0], P, rtol=1e-6)

    estimator, state = estimator_for(model, dynamics, steady, 1e9), np.zeros(len(dynamics.transition))
    for t, (x, u) in enumerate(rng.normal(0, [0.3, 0.1], (40, 2))):
        missing = t % 3 == 0
        estimator.step([np.nan if missing else x], [u], [])
        state, gain = dynamics.transition @ np.r_[state, u], P[1] / (P[1, 1] + 0.3) * (not missing)
        state[:3] += gain * (x - state[1])
        P = F @ (P - np.outer(gain, P[1])) @ F.T + Q
        np.testing.assert_allclose(estimator.values[: len(state)], state, atol=1e-6)


@pytest.mark.parametrize("wandering", [False, True])
def test_the_compiled_filter_agrees_with_numpy_through_gaps_spikes_and_load_steps(compiled, wandering):
    rng, a = np.random.default_rng(1), np.array([[[1.2, 0.1], [0.0, 0.7]], [[-0.35, 0.0], [0.1, 0.0]]])
    quiet = Noise(np.array([[0.02, 0.01], [0.01, 0.03]]), 1e-4 * np.eye(2), np.array([0.1, 0.0]))
    upset = replace(quiet, drift=0.1 * np.eye(2))
    model = Model(a, rng.normal(0, 0.2, (3, 2, 2)), np.zeros(2), np.zeros(4), np.ones(4), 1, quiet, upset)
    dynamics = Dynamics.of(model)
    steady = observer(model, dynamics, np.zeros((0, 2)), wandering=wandering)
    signals = rng.normal(0, 0.1, (400, 4))
    signals[10:40:3, 0] = signals[12:40:2, 1] = np.nan
    signals[50, 0], signals[70:, 1] = 1e4, signals[70:, 1] + 30

    in_c, in_numpy = (kind(model, dynamics, steady, 5.0) for kind in (estimator_for, Estimator))
    seen = []
    for x0, x1, u, d in signals.tolist():
        for estimator in in_c, in_numpy:
            estimator.step([x0, x1], [u], [d])
        np.testing.assert_allclose(in_c.values, in_numpy.values, rtol=1e-6, atol=1e-8)
        seen.append([in_numpy.wild, in_numpy.ordinary])
    assert np.any(seen, axis=0).all()
    assert in_numpy.ordinary


def test_each_window_explains_what_least_squares_does(version):
    table = np.random.default_rng(0).standard_normal((40, 14))

    def left_by(columns):
        return np.linalg.lstsq(table[:, columns], table[:, 0])[1][0]

    left, explained = explained_by_windows(table.T @ table, [1, 2, 13], range(4, 11), 3)
    expected = [[left - left_by([1, 2, 13, *range(first, first + n)]) for n in (1, 2, 3)] for first in range(4, 9)]
    assert left == pytest.approx(left_by([1, 2, 13]))
    np.testing.assert_allclose(explained, expected, atol=1e-6)


@pytest.mark.parametrize("missing", [[], [7, 30, 31]])
def test_the_banded_likelihood_is_that_of_the_dense_gaussian(missing):
    rng, T, a = np.random.default_rng(0), 60, np.array([1.5, -0.56])
    series = Series.of(rng.standard_normal(T), np.zeros((T, 1)), np.arange(T) > 0, np.zeros(T, dtype=bool), 1e-9)
    seen, steps = ~np.isin(np.arange(T), missing), 5.0 * (np.arange(T) == 20)
    series = replace(series, usable=np.ones(T, dtype=bool), seen=seen)
    covariance = Covariance(SensorCovariance(series, a), Ratios(0.01, 0.3, steps))

    def convolution(polynomial):
        return linalg.convolution_matrix(polynomial, T + len(polynomial) - 1, "valid")

    of_sensor, of_process = convolution(np.convolve([1, -1], [1, *-a])), convolution([1, -1])
    of_sensor = of_sensor * np.r_[1, 1, 1, np.where(seen, 1, np.sqrt(1.31e4))]  # A missing reading is very noisy.
    dense = of_sensor @ of_sensor.T + 0.3 * of_process @ of_process.T + np.diag(0.01 + steps)
    errors = rng.standard_normal((T, 1))
    unscored = np.log(np.diag(np.linalg.cholesky(dense))[missing]).sum()
    loss = covariance.log_det + unscored + (covariance.whiten(errors) ** 2).sum() / 2 + T / 2 * np.log(2 * np.pi)
    assert loss == pytest.approx(-stats.multivariate_normal(cov=dense).logpdf(errors[:, 0]))


def test_a_constrained_plan_agrees_with_an_independent_solver():
    rng = np.random.default_rng(0)
    rows, middle = rng.standard_normal((12, 8)), rng.standard_normal(8)
    low, high = rows @ middle - 0.3, rows @ middle + 0.3
    point, multipliers = least_distance(rows, low, high, np.zeros(12), np.arange(12))
    expected = cp.Variable(8)
    cp.Problem(cp.Minimize(cp.sum_squares(expected)), [rows @ expected >= low, rows @ expected <= high]).solve()
    np.testing.assert_allclose(point, expected.value, atol=1e-4)
    np.testing.assert_allclose(point + rows.T @ multipliers, 0, atol=1e-8)
