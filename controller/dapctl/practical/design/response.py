"""The disturbance-action matrices M: the policy's answer to the last H disturbances, on top of the gain's.

With the gain K̂ at its optimum, adding v[t] = Σ M[h] ŵ[t−h] costs (v − v*)ᵀG(v − v*), where v* is what someone who
knew the disturbances to come would add. So M earns what the past ŵ tell about v*, and the bonus spends on exploring.
"""

import numpy as np

from dapctl.arrays import Array
from dapctl.practical.design.dynamics import ClosedLoop
from dapctl.practical.design.lqr import Regulator
from dapctl.practical.design.problem import Problem
from dapctl.solver import Bonus, Solution, solve_quadratic

_OPTIMISM = 1.0
_FORESIGHT = 24
"""Ticks of coming disturbances that enter v*."""


def response(problem: Problem, loop: ClosedLoop, found: Regulator, residuals: Array) -> tuple[Array, Solution]:
    """M = (M[1] … M[H]) from scaled ŵ to scaled u, and the solver's account."""
    settings, whitener = problem.settings, problem.noise.whitener
    H, du, live = settings.memory, len(found.G), len(whitener)
    if not live:
        return np.zeros((du, H * whitener.shape[1])), solve_quadratic(found.G, np.zeros(du), _no_bonus(du), 1.0)
    wanted, windows = _anticipation(loop, found, residuals, whitener, H)
    hessian = 2 * np.kron(found.G, windows)
    radius = settings.radius + float(np.linalg.norm(wanted))
    solution = solve_quadratic(hessian, -hessian @ wanted.ravel(), _bonus(problem, loop, found), radius)
    return (solution.point.reshape(du, H, live) @ whitener).reshape(du, -1), solution


def _no_bonus(size: int) -> Bonus:
    return Bonus(np.zeros((1, size)), np.zeros(1))


def _anticipation(loop: ClosedLoop, found: Regulator, residuals: Array, whitener: Array, H: int) -> tuple[Array, Array]:
    """The regression of v* on windows of whitened ŵ, and their covariance; 0 and I unless ŵ shows a clear pattern."""
    du, size, dx = len(found.G), H * len(whitener), whitener.shape[1]
    count = len(residuals) - H - _FORESIGHT
    if count < 4 * size + _FORESIGHT:
        return np.zeros((du, size)), np.eye(size)
    ideal, reach = np.zeros((count, du)), -np.linalg.solve(found.G, loop.dynamics.B.T)
    for ahead in range(_FORESIGHT):
        ideal += residuals[H + ahead :][:count] @ (reach @ found.P[:, :dx]).T
        reach = reach @ loop.A.T
    ideal -= ideal.mean(0)
    white = (residuals - residuals.mean(0)) @ whitener.T
    past = np.hstack([white[H - h :][:count] for h in range(1, H + 1)])
    windows = past.T @ past / count + 0.02 * np.eye(size)
    M = np.linalg.solve(windows, past.T @ ideal / count).T
    saving = (found.G * (M @ windows @ M.T)).sum()
    # v* is correlated from tick to tick, so chance savings scatter widely: ask for several times their mean.
    chance = (found.G * (ideal.T @ ideal)).sum() / count * (3 * size + 12) / count
    if saving <= chance:
        return np.zeros((du, size)), np.eye(size)
    return (1 - chance / saving) * M, windows


def _bonus(problem: Problem, loop: ClosedLoop, found: Regulator) -> Bonus:
    """α ‖V^(−1/2) P(M)‖∞, where P(M) maps the last H whitened disturbances to the model's regressors.

    α² is the variance of what an error of the model, of the noise's size, does to the cost to go. With it the policy
    spends on exploring about what the model's errors still cost, which is the balance that gives √T regret.
    """
    settings, noise = problem.settings, problem.noise
    H, (n, du), (live, dx) = settings.memory, loop.dynamics.B.shape, noise.whitener.shape
    carried = loop.A @ loop.spread(noise.covariance) @ loop.A.T
    stakes = (found.P[:dx] @ carried @ found.P[:, :dx] * problem.fit.noise).sum()
    exposure = _OPTIMISM * settings.optimism * np.sqrt(max(stakes, 0.0)) * problem.exposure

    by_noise, by_action = np.eye(n, dx) @ noise.covariance @ noise.whitener.T, loop.dynamics.B
    offsets, impulses = [], [exposure[:, n:]]
    for _ in range(H):
        offsets.append(exposure @ loop.lift @ by_noise)
        impulses.append(exposure @ loop.lift @ by_action)
        by_noise, by_action = loop.A @ by_noise, loop.A @ by_action
    toeplitz = np.zeros((H, len(exposure), du, H))
    for lag in range(H):
        for h in range(lag + 1):
            toeplitz[lag, :, :, h] = impulses[lag - h]
    slopes = np.einsum("jrih,cd->jrcihd", toeplitz, np.eye(live)).reshape(-1, du * H * live)
    return Bonus(slopes, np.ravel(offsets))
