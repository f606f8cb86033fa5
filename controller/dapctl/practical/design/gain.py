"""The gain K̂ on which the policy is centred."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from dapctl.arrays import Array
from dapctl.practical.design.dynamics import ClosedLoop, spectral_radius
from dapctl.practical.design.lqr import Regulator, regulator
from dapctl.practical.design.offset import Offsets
from dapctl.practical.design.problem import Problem

_RATE_PENALTY = 3.0
"""A move that is cut short also delays the ones after it, so it counts this many times."""
_ROUNDS = 12
_SETTLED = 0.003
"""Stop when a round's change of gain is worth less than this share of the cost."""
_SLOWEST = 1 - 1e-6
_GENTLER = 4.0 ** np.arange(12)
"""Prices of a move for the gentler gains, in multiples of what a departure from the policy costs."""


@dataclass(frozen=True)
class Centre:
    """A regulator, and the best constant term beside it if the model were right."""

    regulator: Regulator
    weights: Array
    """The quadratic form in (ζ, u) that the regulator minimises."""
    offsets: Offsets
    greedy: Array


def centre(problem: Problem, spread: Array, steady: Array) -> Centre:
    """Alternate between the quadratic that matches the cost and its LQR gain, from a covariance and mean of (ζ, u).

    The gain is cautious: it minimises the mean cost over the models that the data allow, so it stays near the
    behaviour already seen until the fit can be trusted.
    """
    noise = problem.noise.covariance
    dx = len(noise)
    cost, last = problem.blurred(spread), None
    W = penalty = np.zeros_like(spread)
    for index in range(_ROUNDS):
        mean = problem.signal_origin + problem.to_signal @ steady
        matched = cost.evaluate(mean[None], problem.to_signal)[2][0] / 2
        matched += 1e-4 * problem.to_signal.T @ cost.secant(mean) @ problem.to_signal
        matched += (1e-9 * np.trace(matched) or 1.0) * np.eye(len(matched))
        if last is None:
            last, _ = _stabilising(problem, matched)
        else:
            wanted = _limit_penalty(problem, last, penalty, spread, steady)
            penalty = (penalty + wanted) / 2
        wanted = matched + problem.doubt(last.P[:dx, :dx])
        W = wanted if index < 2 else (W + 2 * wanted) / 3
        found, loop = _stabilising(problem, W + penalty)

        X = loop.spread(noise)
        spread = loop.lift @ X @ loop.lift.T
        cost = problem.blurred(spread)
        offsets = Offsets(problem, loop, cost, matched, spread)
        greedy = offsets.greedy(steady)
        steady = offsets.steady(greedy)
        moved = found.K - last.K
        settled = (found.G * (moved @ X @ moved.T)).sum() < _SETTLED * (found.P[:dx, :dx] * noise).sum()
        last = found
        if settled and index > 0:
            break
    return Centre(found, W + penalty, offsets, greedy)


def gentler_gains(problem: Problem, found: Centre) -> list[Array]:
    """The regulator's gain with ever dearer moves of the inputs that have a rate limit, if there are any."""
    dynamics, settings = problem.dynamics, problem.settings
    rate = settings.plant.u_rate / settings.unit
    limited = np.isfinite(rate)
    if not limited.any():
        return []
    moves = dynamics.signals[-len(rate) :][limited] / rate[limited, None]
    price = (np.diag(found.regulator.G)[limited] * rate[limited] ** 2).min() * moves.T @ moves
    gains = (regulator(dynamics.A, dynamics.B, found.weights + factor * price).K for factor in _GENTLER)
    return [K for K in gains if np.isfinite(K).all() and spectral_radius(ClosedLoop(dynamics, K).A) < _SLOWEST]


def _stabilising(problem: Problem, W: Array) -> tuple[Regulator, ClosedLoop]:
    dynamics = problem.dynamics
    found = regulator(dynamics.A, dynamics.B, W)
    loop = ClosedLoop(dynamics, found.K)
    if not np.isfinite(found.K).all() or spectral_radius(loop.A) > _SLOWEST:
        raise ValueError("no gain stabilises the fitted model: it has an unstable mode that the inputs do not reach")
    return found, loop


def _limit_penalty(problem: Problem, found: Regulator, present: Array, spread: Array, steady: Array) -> Array:
    """Extra weight on u and du. What a limit cuts off an action costs G times its square: that cost, blurred."""
    du, settings = len(found.G), problem.settings
    rows = problem.dynamics.signals[-2 * du :]
    low, high = problem.u_limits
    rate = settings.plant.u_rate / settings.unit
    mean, sd = rows @ steady, np.sqrt(np.maximum(((rows @ spread) * rows).sum(1), 1e-18))
    beyond = ndtr((mean - np.r_[high, rate]) / sd) + ndtr((np.r_[low, -rate] - mean) / sd)
    stakes = np.diag(found.G) - np.diag(present)[-du:]
    penalty: Array = (rows.T * beyond * np.r_[stakes, _RATE_PENALTY * stakes]) @ rows
    return penalty
