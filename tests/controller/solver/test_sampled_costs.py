"""The fast solver beside the cvxpy enumeration, on problems small enough for that."""

import cvxpy as cp
import numpy as np
import pytest

from dapctl import CvxpyCost, OracleCost
from dapctl.costs import checked_cost
from dapctl.costs.batch import CostBatch
from dapctl.costs.kinds import KINDS
from dapctl.solver import Bonus, solve_convex
from dapctl.solver.convex import search
from dapctl.solver.domains import Ball, Box
from dapctl.solver.enumeration import Enumeration
from dapctl.solver.route import solve_sampled
from dapctl.solver.sampled import SampledCost, Samples

SIZES = {"x": 2, "u": 1, "xu": 3, "du": 1}


def term(rng, kind, on):
    weight = rng.uniform(0.2, 2, 3 if KINDS[kind].separable else 1) * (rng.random() > 0.1)
    table = {"kind": kind, "on": on, "weight": weight, "matrix": rng.normal(size=(3, SIZES[on]))}
    return table | {"target": rng.normal(size=3)} | ({"delta": 10 ** rng.uniform(-2, 0)} if kind == "huber" else {})


def problem(rng, costs, p=5, m=5, optimism=0.3):
    batch = CostBatch([checked_cost(cost, 2, 1) for cost in costs], 2, 1)
    samples = Samples(batch, rng.normal(size=(len(costs), 4, p)), rng.normal(size=(len(costs), 4)))
    return samples, Bonus(optimism * rng.normal(size=(m, p)), optimism * rng.normal(size=m))


def assert_honest(solution, samples, bonus, domain, optimum):
    """The point is feasible, has the stated objective, and the gap covers its distance from the optimum."""
    point = solution.point
    assert domain.project(point[None])[0] == pytest.approx(point, abs=1e-9)
    assert samples.mean(point) - bonus(point[None])[0] == pytest.approx(solution.objective, rel=1e-9, abs=1e-12)
    assert solution.objective - solution.gap <= optimum + 1e-7 * max(abs(optimum), 1)


def assert_optimal(solution, samples, bonus, domain, optimum, tolerance=1e-3):
    assert_honest(solution, samples, bonus, domain, optimum)
    assert solution.objective == pytest.approx(optimum, rel=tolerance, abs=1e-5)
    assert solution.gap <= tolerance * max(abs(optimum), 0.1)


@pytest.fixture(params=["together", "screened"])
def either_order(request, monkeypatch):
    monkeypatch.setattr(search, "_FEW", np.inf if request.param == "together" else 0)


@pytest.mark.usefixtures("either_order")
@pytest.mark.parametrize("on", SIZES)
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_with_a_new_cost_at_every_step(kind, on):
    rng = np.random.default_rng([*kind.encode(), *on.encode()])
    samples, bonus = problem(rng, [term(rng, kind, on) for _ in range(rng.choice([2, 12]))])
    domain = Ball(rng.choice([0.3, 3, 30]))
    optimum = Enumeration(samples, bonus, domain).solve().objective
    assert_optimal(solve_sampled(samples, bonus, domain), samples, bonus, domain, optimum)


@pytest.mark.usefixtures("either_order")
@pytest.mark.parametrize("seed", range(6))
def test_mixed_kinds_in_a_ball_or_a_box(seed):
    rng = np.random.default_rng(seed)
    costs = [[term(rng, rng.choice(list(KINDS)), rng.choice(list(SIZES))) for _ in range(2)] for _ in range(5)]
    costs.append([{"kind": "quadratic", "on": "x", "weight": [[2, 1], [1, 1]], "target": [1, 0]}])
    samples, bonus = problem(rng, costs)
    domain = Box(rng.uniform(0.05, 1, 5)) if seed % 2 else Ball(1.0)
    optimum = Enumeration(samples, bonus, domain).solve().objective
    assert_optimal(solve_sampled(samples, bonus, domain), samples, bonus, domain, optimum)


@pytest.mark.usefixtures("either_order")
def test_a_spent_budget_leaves_a_true_gap():
    rng = np.random.default_rng(3)
    samples, bonus = problem(rng, [term(rng, "l1", "xu") for _ in range(10)], p=8, m=8, optimism=1.0)
    optimum = Enumeration(samples, bonus, Ball(2.0)).solve().objective
    solutions = [solve_convex(SampledCost(samples), bonus, 2.0, budget=budget) for budget in (1, 30, 100, 10_000)]
    for solution in solutions:
        assert_honest(solution, samples, bonus, Ball(2.0), optimum)
    assert solutions[0].objective > optimum + 0.1
    assert solutions[0].work < solutions[-1].work / 10
    assert solutions[-1].gap < 1e-4


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_units_of_the_cost_do_not_matter(scale):
    def solve(scale):
        cost = [{"kind": "l1", "on": "x", "weight": scale}, {"kind": "huber", "on": "u", "weight": scale}]
        return solve_sampled(*problem(np.random.default_rng(0), [cost] * 8, optimism=0.3 * scale), Ball(2.0))

    assert solve(scale).objective / scale == pytest.approx(solve(1.0).objective, rel=2e-4)
    assert solve(scale).gap / scale < 1e-3


def kinked(x, u):
    return np.abs(x - 1).sum(1) + (u * u).sum(1), np.sign(x - 1), 2 * u


@pytest.mark.usefixtures("either_order")
@pytest.mark.parametrize("domain", [Ball(0.5), Ball(20.0), Box(np.full(5, 0.3))])
def test_an_oracle_is_solved_like_the_same_cost_as_data(domain):
    data = [{"kind": "l1", "on": "x", "target": 1}, {"kind": "quadratic", "on": "u"}]
    extra = {"kind": "hinge", "on": "du"}
    samples, bonus = problem(np.random.default_rng(5), [[*data, extra]] * 8)
    optimum = Enumeration(samples, bonus, domain).solve().objective
    samples, bonus = problem(np.random.default_rng(5), [[OracleCost(kinked), extra]] * 8)
    assert_optimal(solve_sampled(samples, bonus, domain), samples, bonus, domain, optimum)


def test_a_cvxpy_cost_is_solved_from_its_subgradients():
    cost = CvxpyCost(lambda x, u: cp.norm_inf(x) + cp.sum(cp.exp(3 * u)))
    samples, bonus = problem(np.random.default_rng(6), [cost] * 6)
    enumerated = Enumeration(samples, bonus, Ball(100.0)).solve()
    assert_optimal(solve_sampled(samples, bonus, Ball(100.0)), samples, bonus, Ball(100.0), enumerated.objective)


def test_some_of_the_branches_do_not_bound_the_gap():
    samples, bonus = problem(np.random.default_rng(0), [{"kind": "l1", "on": "x"}] * 3)
    assert Enumeration(samples, bonus, Ball(1.0)).solve([0, 1]).gap is None


@pytest.mark.parametrize("kind", KINDS)
def test_a_rounded_cost_has_true_cuts_and_its_own_derivatives(kind):
    rng = np.random.default_rng(7)
    samples, _ = problem(rng, [term(rng, kind, "xu") for _ in range(6)])
    cost, points = SampledCost(samples), rng.normal(size=(30, 5))
    here = cost.expand(points, np.full(30, 0.3), curved=True)
    assert here.value == pytest.approx([samples.mean(point) for point in points])
    cuts = here.floor[:, None] + np.vecdot(here.gradient[:, None], points - points[:, None])
    assert (cuts <= here.value + 1e-12).all()
    ahead, behind = (cost.expand(points[0] + h * np.eye(5), np.full(5, 0.3), curved=False) for h in (1e-6, -1e-6))
    assert (ahead.smooth - behind.smooth) / 2e-6 == pytest.approx(here.gradient[0], abs=1e-6)
    assert (ahead.gradient - behind.gradient) / 2e-6 == pytest.approx(here.hessian[0], abs=1e-6)
