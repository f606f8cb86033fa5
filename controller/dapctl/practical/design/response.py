"""The disturbance-action matrices M: the policy's answer to the last H disturbances, on top of the gain's.

With the gain K̂ at its optimum, adding v[t] = Σ M[h] ŵ[t−h] to the action costs vᵀGv. The bonus decides what is
worth that price.
"""

import numpy as np
from scipy import linalg

from dapctl.arrays import Array
from dapctl.practical.design.dynamics import ClosedLoop
from dapctl.practical.design.lqr import Regulator
from dapctl.practical.design.problem import Problem
from dapctl.solver import Bonus, Solution, solve_quadratic

_SHORTEST_RUN = 10_000
"""A controller is expected to serve this many more ticks at least. What is worth learning for them is learned early."""
_ENOUGH = 0.7
"""The share of the ideal exploration at which the bonus is half its largest; it goes on a little beyond."""
_MOST_ZEAL = 2.0
"""The bonus at its largest. At 2 it spends on exploring what the model's errors cost meanwhile."""
_SEASONED = 5
"""After this many probe lengths, exploration may begin to outgrow the probe."""


def response(problem: Problem, loop: ClosedLoop, found: Regulator) -> tuple[Array, Solution]:
    """M = (M[1] … M[H]) from scaled ŵ to scaled u, and the solver's account."""
    settings, whitener = problem.settings, problem.noise.whitener
    H, du, live = settings.memory, len(found.G), len(whitener)
    if not live:
        whitener, live = np.zeros((1, whitener.shape[1])), 1
    reach = np.clip(np.sqrt(problem.fit.count / (_SEASONED * settings.probe_ticks)), 1.0, settings.reach)
    hessian = 2 * np.kron(found.G * np.outer(reach, reach), np.eye(H * live)).astype(float)
    bonus = _bonus(problem, loop, found, whitener, reach)
    solution = solve_quadratic(hessian, np.zeros(len(hessian)), bonus, settings.radius)
    return reach[:, None] * (solution.point.reshape(du, H, live) @ whitener).reshape(du, -1), solution


def _bonus(problem: Problem, loop: ClosedLoop, found: Regulator, whitener: Array, reach: Array) -> Bonus:
    """α ‖V^(−1/2) P(M)‖∞, where P(M) maps the last H whitened disturbances to the model's regressors.

    The stakes are the standard deviation of what an error of the model, of the noise's size, does to the cost to go.
    """
    settings, noise = problem.settings, problem.noise
    H, (n, du), (live, dx) = settings.memory, loop.dynamics.B.shape, whitener.shape
    carried = loop.A @ loop.spread(noise.covariance) @ loop.A.T
    stakes = (found.P[:dx] @ carried @ found.P[:, :dx] * problem.fit.noise).sum()
    exposure = settings.optimism * _action_rows(problem, found.G, np.sqrt(max(stakes, 0.0)))

    by_noise, by_action = np.eye(n, dx) @ noise.covariance @ whitener.T, loop.dynamics.B
    offsets, impulses = [], [exposure[:, n:]]
    for _ in range(H):
        offsets.append(exposure @ loop.lift @ by_noise)
        impulses.append(exposure @ loop.lift @ by_action)
        by_noise, by_action = loop.A @ by_noise, loop.A @ by_action
    toeplitz = np.zeros((H, du, du, H))
    for lag in range(H):
        for h in range(lag + 1):
            toeplitz[lag, :, :, h] = impulses[lag - h]
    slopes = np.einsum("jrih,cd->jrcihd", toeplitz * reach[:, None], np.eye(live)).reshape(H * du * live, du * H * live)
    return Bonus(slopes, np.ravel(offsets))


def _action_rows(problem: Problem, G: Array, stakes: float) -> Array:
    """The rows of a root of V⁻¹ that measure the action, given the state, along the axes of its price G; each times α.

    The largest entry of the whole symmetric root often lies in a row that M cannot move, and then nothing is explored.

    Where exploring along an axis has cost v so far, the model's error costs about stakes²/v a tick. Over T ticks the
    sum is least at v = stakes·√T, which is what gives √T regret. α is large below that level and fades above it.
    """
    inverse = problem.exposure.T @ problem.exposure
    sizes, axes = linalg.eigh(inverse[-len(G) :, -len(G) :], G)
    shortfall = sizes * _ENOUGH * stakes * np.sqrt(problem.fit.count + _SHORTEST_RUN)
    alpha = stakes * np.sqrt(len(G)) * np.minimum(shortfall**4, _MOST_ZEAL)
    rows: Array = (alpha * axes / np.sqrt(sizes)).T @ inverse[-len(G) :]
    return rows
