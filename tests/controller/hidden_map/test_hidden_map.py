import re
import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy import linalg

from dapctl import ConfigError, CvxpyCost, InputError, OracleCost
from dapctl.hidden_map import HiddenMapLearner
from dapctl.paper.parameters import hidden_map_parameters

Q = np.array([[1.0, 0.4], [-0.3, 0.8]])
BOX = {"inputs": 2, "outputs": 2, "low": -1, "high": 1}


def run(learner, read, cost, steps):
    actions = []
    for t in range(steps):
        actions.append(learner.act())
        learner.observe(read(actions[-1]), cost(t) if callable(cost) else cost)
    return np.array(actions)


@pytest.mark.parametrize("shape", [{"low": [-1, 0], "high": [2, 0.5]}, {"radius": 1.5, "center": [0.5, 0]}])
def test_the_paper_profile_plays_the_listings_minimiser(shape):
    rng = np.random.default_rng(0)
    learner = HiddenMapLearner(inputs=2, outputs=2, profile="paper", optimism=0.7, ridge=2.0, **shape)
    played, readings, targets = [learner.act()], [], []
    a = cp.Variable(2)
    inside = [a >= shape["low"], a <= shape["high"]] if "low" in shape else [cp.norm(a - shape["center"]) <= 1.5]
    for _ in range(6):
        readings.append(Q @ played[-1] + 0.1 * rng.normal(size=2))
        targets.append(rng.normal(0.5, 0.3, 2))
        learner.observe(readings[-1], {"kind": "l1", "on": "x", "target": targets[-1]})
        V = 2.0 * np.eye(2) + np.transpose(played) @ played
        estimate, root = np.linalg.solve(V, np.transpose(played) @ readings).T, linalg.inv(linalg.sqrtm(V))
        loss = sum(cp.norm1(estimate @ a - target) for target in targets) / len(targets)
        best = min(cp.Problem(cp.Minimize(loss - 0.7 * row @ a), inside).solve() for row in [*root, *-root])
        a.value = learner.act()
        played.append(a.value)
        assert all(constraint.value() for constraint in inside)
        assert loss.value - 0.7 * np.abs(root @ a.value).max() == pytest.approx(best, abs=1e-3)
        assert learner.gap < 1e-3
    assert learner.model[0] == pytest.approx(estimate)


def test_the_theorems_parameters():
    given = {"inputs": 4, "outputs": 3, "horizon": 500, "diameter": 2.0, "map_bound": 1.5, "noise_bound": 0.1}
    found = hidden_map_parameters(**given, delta=0.1)
    assert found["ridge"] == 4
    assert found["optimism"] == pytest.approx(2 * (0.3 * np.sqrt(8 * np.log(10_000)) + 3 * np.sqrt(2)))
    assert HiddenMapLearner(inputs=4, outputs=3, radius=1, **found).act().tolist() == [0] * 4
    with pytest.raises(ConfigError, match="delta"):
        hidden_map_parameters(**given, delta=2)


def test_the_default_finds_the_optimum_the_same_way_in_any_units():
    def errors(a_unit, a_zero, y_unit, y_zero, price):
        rng = np.random.default_rng(1)
        learner = HiddenMapLearner(inputs=2, outputs=2, low=a_zero - a_unit, high=a_zero + a_unit)
        cost = {"kind": "quadratic", "on": "x", "target": y_zero + 0.5 * y_unit, "weight": price / y_unit**2}
        actions = run(
            learner, lambda a: y_zero + y_unit * (Q @ ((a - a_zero) / a_unit) + rng.normal(0, 0.2, 2)), cost, 400
        )
        return (actions - a_zero) / a_unit @ Q.T - 0.5

    plain = errors(np.ones(2), 0.0, np.ones(2), 0.0, 1.0)
    assert np.abs(plain[-100:]).mean() < 0.04
    scaled = errors(np.array([1e-3, 1e4]), np.array([0.2, -1e6]), np.array([1e5, 1e-4]), np.array([1e8, 0.03]), 1e-6)
    assert np.abs(scaled - plain).mean() < 0.01


def test_optimism_escapes_a_wrong_first_impression():
    def last_action(optimism):
        learner = HiddenMapLearner(inputs=1, outputs=1, low=-1, high=1, optimism=optimism)
        rng, misleading = np.random.default_rng(0), [1.0, 0.3, -0.3, 1.0]

        def read(a):
            return 0.3 * a + (misleading.pop(0) if misleading else rng.normal(0, 0.5))

        return run(learner, read, {"kind": "linear", "on": "x"}, 300)[-100:].mean()

    assert last_action(0.0) > 0.99
    assert last_action(1.0) < -0.8


@pytest.mark.parametrize(
    "cost",
    [
        {"kind": "l1", "on": "x", "target": 0.3},
        OracleCost(lambda x, u: (np.abs(x - 0.3).sum(1), np.sign(x - 0.3), 0 * u)),
        CvxpyCost(lambda x, u: cp.norm1(x - 0.3)),
    ],
)
def test_a_noise_free_map_is_solved_straight_after_the_probe(cost):
    learner = HiddenMapLearner(**BOX)
    actions = run(learner, lambda a: Q @ a + 0.1, cost, 8)
    assert Q @ actions[-1] + 0.1 == pytest.approx([0.3, 0.3], abs=1e-3)
    assert np.column_stack(learner.model) == pytest.approx(np.column_stack([Q, [0.1, 0.1]]))


def test_only_the_window_of_costs_is_kept():
    def cost(t):
        return {"kind": "quadratic", "on": "x", "target": 0.4 if t < 100 else -0.2}

    actions = run(HiddenMapLearner(inputs=2, outputs=2, radius=2, window=10), lambda a: Q @ a, cost, 112)
    assert Q @ actions[-1] == pytest.approx([-0.2, -0.2], abs=1e-3)


def test_it_learns_from_what_was_applied():
    learner = HiddenMapLearner(**BOX)
    for a in np.random.default_rng(0).normal(size=(6, 2)):
        learner.observe(Q @ a, {"kind": "l2", "on": "x", "target": Q @ [0.2, 0.1]}, applied=a)
    assert learner.act() == pytest.approx([0.2, 0.1], abs=1e-3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"radius": 1}, "decision set is not clear"),
        ({"high": None}, "decision set is not clear"),
        ({"low": [0, 1]}, r"low\[1\] is 1; expected it below"),
        ({"high": [1, 2, 3]}, "high: has 3 entries"),
        ({"high": np.inf}, "high: expected a finite number"),
        ({"inputs": 0}, "inputs: expected"),
        ({"profile": "fast"}, "profile: expected"),
        ({"ridge": 1}, "ridge: belongs to profile 'paper'"),
    ],
)
def test_bad_settings_are_named(change, words):
    with pytest.raises(ConfigError, match=words):
        HiddenMapLearner(**BOX | change)


def test_bad_observations_are_named_and_teach_nothing():
    learner, cost = HiddenMapLearner(**BOX), {"kind": "l1", "on": "x"}
    with pytest.raises(InputError, match="call act first"):
        learner.observe([1, 1], cost)
    learner.act()
    for y, bad, words in [
        ([1, 1], None, "cost is missing"),
        ([1, np.nan], cost, r"y\[1\] is nan"),
        ([1], cost, "y has 1 entries"),
        ([1, 1], cost | {"on": "du"}, "static map"),
        ([1, 1], cost | {"weight": -1}, "not convex"),
    ]:
        with pytest.raises(InputError, match=words):
            learner.observe(y, bad)
    assert not np.column_stack(learner.model).any()


def test_the_example_calibrates_its_lamp(capsys):
    runpy.run_path(Path(__file__).parents[3] / "examples" / "calibration.py", run_name="__main__")
    errors = [float(error) for error in re.findall(r"off by ([\d.]+)", capsys.readouterr().out)]
    assert errors[-1] < 6 < 100 < errors[0]
