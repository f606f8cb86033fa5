import subprocess
import sys

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from dapctl import CvxpyCost, InputError, OracleCost
from dapctl.costs import checked_cost, expression

G = np.arange(6.0).reshape(2, 3) - 2
P = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 3.0]])


def table(x, u):
    return cp.vstack([G @ x, u, 2 * u + 1])


VECTORISED = {
    "squares": lambda x, u: cp.sum_squares(x - 1) + 0.1 * cp.sum(cp.square(u)),
    "form": lambda x, u: cp.quad_form(x, P) + cp.quad_over_lin(u, 4),
    "norms": lambda x, u: cp.norm1(x) + cp.norm(G @ x - u) + cp.norm_inf(u) + cp.pnorm(x, 3),
    "hinges": lambda x, u: cp.sum(cp.pos(x - 0.5)) + 3 * cp.neg(u[0]) - cp.minimum(u[1], x[2], 0.3),
    "broadcast": lambda x, u: cp.sum(cp.maximum(x, u[0], np.array([0.1, 0.2, 0.3]))),
    "extremes": lambda x, u: cp.max(cp.hstack([x, u])) - cp.min(x) + cp.abs(u[1]) / 3,
    "smooth": lambda x, u: cp.log_sum_exp(x) + cp.sum(cp.exp(u / 2) + cp.logistic(u)) + cp.sum(cp.huber(x, 0.7)),
    "powers": lambda x, u: cp.sum(cp.power(cp.abs(x), 1.5)) + cp.sum(u**4) + cp.square(cp.norm1(u)),
    "axes": lambda x, u: np.array([1, 2]) @ cp.norm(table(x, u), axis=0) + [1, 2, 3] @ cp.max(table(x, u), axis=1),
    "matrices": lambda x, u: cp.norm(cp.multiply(G.T, table(x, u)).T, "fro") + cp.sum(sparse.csr_array(G) @ x),
    "large constant": lambda x, u: cp.abs(1e-3 * x[0] + 1e3) + cp.cumsum(u)[1],
    "constant": lambda x, u: cp.Constant(2.0),
}
ONE_BY_ONE = {
    "largest": lambda x, u: cp.sum_largest(cp.abs(x), 2) + cp.norm1(u),
    "spectral": lambda x, u: cp.sigma_max(table(x, u)),
}


@pytest.mark.parametrize("name", VECTORISED | ONE_BY_ONE)
def test_an_expression_has_cvxpys_values_and_their_derivatives(name, monkeypatch):
    f = (VECTORISED | ONE_BY_ONE)[name]
    if name in VECTORISED:
        monkeypatch.delattr(expression, "_one_by_one")
    cost = CvxpyCost(f)
    cost.check(3, 2)
    z = np.random.default_rng(1).normal(size=(6, 5))
    values, in_x, in_u = cost.evaluate(z[:, :3], z[:, 3:])
    x, u = cp.Variable(3), cp.Variable(2)
    reference = f(x, u)

    def value(point):
        x.value, u.value = point[:3], point[3:]
        return float(reference.value)

    assert values == pytest.approx([value(point) for point in z], rel=1e-12)
    differences = [[(value(point + h) - value(point - h)) / 2e-6 for h in 1e-6 * np.eye(5)] for point in z]
    assert np.hstack([in_x, in_u]) == pytest.approx(np.array(differences), abs=1e-5)


def absolute(x, u):
    return cp.norm1(x) + cp.norm1(u)


def test_a_checked_expression_can_be_pickled():
    cost = CvxpyCost(absolute)
    cost.check(1, 1)
    copy = cloudpickle.loads(cloudpickle.dumps(cost))
    assert copy.evaluate(np.array([[-2.0]]), np.array([[1.0]]))[0] == [3]


def test_a_parameter_is_read_when_the_cost_is_evaluated():
    price = cp.Parameter(nonneg=True, value=1.0)
    cost, ones = CvxpyCost(lambda x, u: price * cp.norm1(u)), np.ones((1, 2))
    assert cost.evaluate(ones, ones)[0] == [2]
    price.value = 3.0
    assert cost.evaluate(ones, ones)[0] == [6]


def squares(x, u):
    return (x * x).sum(1) + (u * u).sum(1), 2 * x, 2 * u


def in_place(x, u):
    x -= 1
    return squares(x, u)


@pytest.mark.parametrize(
    "f",
    [
        squares,
        in_place,
        lambda x, u: (np.abs(x).sum(1, keepdims=True), np.sign(x), np.zeros(len(u))),
        lambda x, u: [part.astype(np.float32) for part in squares(x - 300, u)],
        lambda x, u: (np.exp(5 * x).sum(1), 5 * np.exp(5 * x), 0 * u),
        lambda x, u: (1e9 + 1e-9 * u[:, 0], 0 * x, np.full(u.shape, 1e-9)),
    ],
)
def test_sound_oracles_are_taken(f):
    (cost,) = checked_cost(OracleCost(f), 3, 1)
    values, in_x, in_u = cost.evaluate(np.ones((4, 3)), np.ones((4, 1)))
    assert (values.shape, in_x.shape, in_u.shape, values.dtype) == ((4,), (4, 3), (4, 1), float)


def norm(x):
    return np.linalg.norm(x, axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        (OracleCost(lambda x, u: [-part for part in squares(x, u)]), "not convex"),
        (OracleCost(lambda x, u: (np.sin(x).sum(1), np.cos(x), 0 * u)), "not convex"),
        (OracleCost(lambda x, u: (np.minimum(x * x, 4).sum(1), 2 * x * (x * x < 4), 0 * u)), "not convex"),
        (OracleCost(lambda x, u: (squares(x, u)[0], x, u)), "subgradients are wrong"),
        (OracleCost(lambda x, u: (np.log(x).sum(1), 1 / x, u)), "value that is not finite"),
        (OracleCost(lambda x, u: (np.full(len(x), np.inf), x, u)), "value that is not finite"),
        (OracleCost(lambda x, u: (norm(x), x / norm(x), 0 * u)), "subgradient that is not finite"),
        (OracleCost(lambda x, u: squares(x, u)[0]), r"expected \(values, subgradients"),
        (OracleCost(lambda x, u: (1.0, x, u)), r"values of shape \(\)"),
        (OracleCost(lambda x, u: (x[:, 0], u, x)), "subgradients in x of shape"),
        (OracleCost(lambda x, u: (x[:, 0], x, None)), "subgradients in u of type object"),
        (OracleCost(lambda x, u: 1 / 0), "raised ZeroDivisionError"),
        (OracleCost(5), "not callable"),
        (CvxpyCost(lambda x, u: -cp.norm(x)), "not convex.*concave"),
        (CvxpyCost(lambda x, u: x[0] * u[0]), "not convex"),
        (CvxpyCost(lambda x, u: cp.sum(x**3)), "not convex"),
        (CvxpyCost(lambda x, u: cp.abs(x)), r"shape \(3,\)"),
        (CvxpyCost(lambda x, u: 1.0), "expected a cvxpy expression"),
        (CvxpyCost(lambda x, u: -cp.sum(cp.log(u))), "not finite"),
        (CvxpyCost(lambda x, u: cp.norm(x) + np.inf), "not finite"),
        (CvxpyCost(lambda x, u: cp.norm(x - cp.Variable(3))), "variable of its own"),
        (CvxpyCost(lambda x, u: cp.norm(x - cp.Parameter(3))), "parameter without a value"),
        (CvxpyCost(lambda x, u: cp.norm(x - u)), "raised ValueError"),
    ],
)
def test_unsound_functions_are_refused_by_name(cost, words):
    with pytest.raises(InputError, match=rf"cost\[1\]: {type(cost).__name__}\(.*{words}") as refusal:
        checked_cost([{"kind": "l1", "on": "x"}, cost], 3, 2)
    assert refusal.value.code == "bad_cost"


def test_cvxpy_is_not_imported_until_a_cost_needs_it():
    code = "import sys, dapctl, dapctl.paper.learner; sys.exit('cvxpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
