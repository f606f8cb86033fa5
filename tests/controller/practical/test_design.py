import numpy as np
import pytest
from scipy import linalg

from dapctl.costs import checked_cost
from dapctl.costs.batch import CostBatch
from dapctl.model import Model
from dapctl.practical.design.blur import BlurredCost, MeanCost
from dapctl.practical.design.lqr import regulator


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
    model = Model(np.array([[0.5, 0.2, 1.0, 2.0, 7.0]]), lags=2)
    assert model.step_responses(3)[:, 0, 0] == pytest.approx([0, 1, 3.5, 4.95])
    assert model.predict(np.array([[1.0], [2.0]]), np.array([[3.0], [4.0]])) == pytest.approx([1 + 0.2 + 4 + 6 + 7])
