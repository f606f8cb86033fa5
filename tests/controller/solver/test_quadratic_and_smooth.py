import cvxpy as cp
import numpy as np
import pytest

from dapctl.solver import Bonus, Smooth, quadratic, solve_convex, solve_quadratic


def none(p):
    return Bonus(np.zeros((0, p)), np.zeros(0))


def enumerate_branches(cost, slopes, offsets, radius):
    z, slope = cp.Variable(slopes.shape[1]), cp.Parameter(slopes.shape[1])
    program, values = cp.Problem(cp.Minimize(cost(z) - slope @ z), [cp.norm(z) <= radius]), []
    for slope.value, offset in zip([*slopes, *-slopes], [*offsets, *-offsets], strict=True):
        values.append(program.solve(solver="CLARABEL") - offset)
    return min(values)


@pytest.mark.parametrize("rank", [0, 2, 6])
@pytest.mark.parametrize("radius", [0.1, 10.0])
def test_a_quadratic_is_solved_exactly(rank, radius):
    rng = np.random.default_rng(rank)
    A, g, slopes, offsets = (rng.normal(size=shape) for shape in [(rank, 6), 6, (5, 6), 5])
    H, bonus = A.T @ A, Bonus(slopes, offsets)
    solution = solve_quadratic(H, g, bonus, radius)
    optimum = enumerate_branches(lambda z: cp.quad_form(z, H, True) / 2 + g @ z, slopes, offsets, radius)
    z = solution.point
    assert np.linalg.norm(z) <= radius * (1 + 1e-12)
    assert z @ H @ z / 2 + g @ z - bonus(z[None])[0] == pytest.approx(solution.objective)
    assert solution.objective == pytest.approx(optimum, rel=1e-6)
    assert 0 <= solution.gap < 1e-9


@pytest.mark.parametrize("seed", range(24))
def test_pruning_never_drops_the_winner(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rng.choice([4, 30]), 12)) * 10 ** rng.uniform(-2, 1, 12)
    slopes, offsets = 10 ** rng.uniform(-3, 1) * rng.normal(size=(700, 12)), 0.1 * rng.normal(size=700)
    problem = A.T @ A - (seed % 3 == 0) * np.eye(12), A.T @ rng.normal(size=len(A)), Bonus(slopes, offsets), 2.0
    pruned = solve_quadratic(*problem)
    monkeypatch.setattr(quadratic, "_FEW", np.inf)
    everything = solve_quadratic(*problem)
    assert pruned.objective == pytest.approx(everything.objective, rel=1e-10)
    assert pruned.branches < everything.branches == 1400


def test_the_hard_case_fills_the_radius_along_negative_curvature():
    solution = solve_quadratic(np.diag([-1.0, 1.0]), np.array([0.0, -1.0]), none(2), 2.0)
    assert np.abs(solution.point) == pytest.approx([np.sqrt(3.75), 0.5])
    assert solution.gap < 1e-12


def test_directions_that_do_not_matter_stay_at_zero():
    a = np.array([1.0, 2.0, 3.0]) / 7
    assert solve_quadratic(np.outer(a, a), -a, none(3), 100.0).point == pytest.approx(a / (a @ a))
    assert not solve_quadratic(np.zeros((3, 3)), np.zeros(3), none(3), 1.0).point.any()


def test_numbers_that_are_not_finite_are_refused():
    with pytest.raises(ValueError, match="not finite"):
        solve_quadratic(np.eye(2), np.array([np.nan, 0]), none(2), 1.0)
    with pytest.raises(ValueError, match="not finite"):
        solve_convex(Smooth(lambda z: (np.full(1, np.inf), z, np.eye(2)[None])), none(2), 1.0)


@pytest.mark.parametrize("width", [0.3, 1e-4])
@pytest.mark.parametrize("p", [1, 3, 6])
def test_narrow_kinks_between_steep_walls_in_a_loose_ball(p, width):
    rng = np.random.default_rng(p)
    A, c, slopes, offsets = (rng.normal(size=shape) for shape in [(p + 3, p), p + 3, (4, p), 4])

    def function(z):
        e, over = z @ A.T - 3 * c, np.maximum(np.abs(z) - 2, 0)
        h = np.hypot(e, width)
        hessians = (A.T * (width**2 / h**3)[:, None]) @ A + 2e4 * (over > 0)[:, None] * np.eye(p)
        return h.sum(1) + 1e4 * (over**2).sum(1), (e / h) @ A + 2e4 * over * np.sign(z), hessians

    def expression(z):
        kinks = cp.norm(cp.vstack([A @ z - 3 * c, np.full(p + 3, width)]), axis=0)
        return cp.sum(kinks) + 1e4 * cp.sum_squares(cp.pos(cp.abs(z) - 2))

    solution = solve_convex(Smooth(function), Bonus(slopes, offsets), 100.0, start=np.full(p, 500.0))
    optimum = enumerate_branches(expression, slopes, offsets, 100.0)
    assert solution.objective == pytest.approx(optimum, rel=2e-5)
    assert solution.objective - optimum - 1e-6 <= solution.gap <= 2e-5 * abs(optimum)


def test_a_cost_that_is_only_nearly_smooth_does_not_use_up_the_budget():
    """A mean over samples of a kinked cost, with the Hessian of its expectation."""
    targets = np.random.default_rng(0).normal(size=(200, 2))

    def function(z):
        e = z[:, None] - targets
        return np.abs(e).mean(1).sum(1), np.sign(e).mean(1), 0.8 * np.exp(-(z**2) / 2)[:, None] * np.eye(2)

    slopes, offsets = np.array([[0.123, 0.211]]), np.array([0.1])
    solution = solve_convex(Smooth(function), Bonus(slopes, offsets), 50.0)
    optimum = enumerate_branches(lambda z: cp.sum(cp.abs(z[None, :] - targets)) / 200, slopes, offsets, 50.0)
    assert solution.objective == pytest.approx(optimum, rel=1e-4)
    assert solution.objective - solution.gap <= optimum
    assert solution.work < 200
