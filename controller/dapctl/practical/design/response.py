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


def response(problem: Problem, loop: ClosedLoop, found: Regulator) -> tuple[Array, Solution]:
    """M = (M[1] … M[H]) from scaled ŵ to scaled u, and the solver's account."""
    settings, whitener = problem.settings, problem.noise.whitener
    H, du, live = settings.memory, len(found.G), len(whitener)
    if not live:
        whitener, live = np.zeros((1, whitener.shape[1])), 1
    hessian = 2 * np.kron(found.G, np.eye(H * live))
    solution = solve_quadratic(hessian, np.zeros(len(hessian)), _bonus(problem, loop, found, whitener), settings.radius)
    return (solution.point.reshape(du, H, live) @ whitener).reshape(du, -1), solution


def _bonus(problem: Problem, loop: ClosedLoop, found: Regulator, whitener: Array) -> Bonus:
    """α ‖V^(−1/2) P(M)‖∞, where P(M) maps the last H whitened disturbances to the model's regressors.

    α² is the variance of what an error of the model, of the noise's size, does to the cost to go. With it the policy
    spends on exploring about what the model's errors still cost, which is the balance that gives √T regret.
    """
    settings, noise = problem.settings, problem.noise
    H, (n, du), (live, dx) = settings.memory, loop.dynamics.B.shape, whitener.shape
    carried = loop.A @ loop.spread(noise.covariance) @ loop.A.T
    stakes = (found.P[:dx] @ carried @ found.P[:, :dx] * problem.fit.noise).sum()
    exposure = settings.optimism * np.sqrt(max(stakes, 0.0)) * _action_rows(problem, found.G)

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
    slopes = np.einsum("jrih,cd->jrcihd", toeplitz, np.eye(live)).reshape(H * du * live, du * H * live)
    return Bonus(slopes, np.ravel(offsets))


def _action_rows(problem: Problem, G: Array) -> Array:
    """The rows of a root of V⁻¹ that measure the action, given the state, along the principal axes of its price.

    The largest entry of the whole symmetric root often lies in a row that M cannot move, and then nothing is explored.
    """
    inverse = problem.exposure.T @ problem.exposure
    sizes, axes = linalg.eigh(inverse[-len(G) :, -len(G) :], G)
    return (axes / np.sqrt(sizes)).T @ inverse[-len(G) :]
