"""The gains on which the policy is centred: LQR, for the quadratics that match the cost."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from dapctl.arrays import Array
from dapctl.practical.design.blur import BlurredCost
from dapctl.practical.design.density import Density
from dapctl.practical.design.lqr import Regulator, regulator
from dapctl.practical.design.problem import ClosedLoop, Problem
from dapctl.practical.design.target import SteadyStates

_RATE_PENALTY = 3.0
"""A move that is cut short also delays the ones after it, so it counts this many times."""
_RETURN = 0.01
"""The share of the way back to their target that such inputs go each tick."""
_KERNEL = 0.15
"""A curvature is a density, which needs a wider kernel than a mean does."""
_ROUNDS = 8
_SETTLED = 0.01
"""Stop when a round's change of gain is worth less than this share of the cost."""


@dataclass(frozen=True)
class Matched:
    """A regulator with its weights, and the best steady state beside it if the model were right."""

    regulator: Regulator
    loop: ClosedLoop
    curvature: Array
    """The quadratic form in (x, u, du) that matches the cost."""
    penalty: Array
    """The one in (ζ, u) that prices the model's error and the limits."""
    points: tuple[Array, ...]
    """The best steady (z, u); and if a limit holds that back, the best without limits."""


def match(problem: Problem) -> Matched:
    """Alternate between the quadratic that matches the cost under the loop's own spread, and its LQR gain.

    Where the readings are the state, the gain is cautious: it minimises the mean cost over the models that the data
    allow, so it stays near the behaviour already seen until the fit can be trusted.
    """
    dx, du = problem.fit.model.states, problem.fit.model.inputs
    spread, y, by_load = np.diag(np.r_[np.diag(problem.innovations), np.ones(2 * du)]), np.zeros(dx + du), None
    y[:dx] = problem.conditions[-1 - dx : -1]
    W = curvature(problem, spread, y)
    last, cut_off, L = solve(problem, W), np.zeros(du), problem.observer.gain[0]
    for index in range(_ROUNDS):
        moves = problem.dynamics.signals[-du:]
        penalty = (moves.T * cut_off) @ moves
        if problem.fit.model.exact:
            penalty += problem.model_error(last.P[:dx, :dx], problem.regressors)
        found = solve(problem, W, penalty)
        loop = ClosedLoop(problem, found.K, np.zeros((dx + du, dx)) if by_load is None else by_load, L)
        steady = SteadyStates(problem, loop, problem.blurred(problem.floored(loop.spread)), W)
        y, multipliers = steady.greedy(y)
        points: tuple[Array, ...] = (y,)
        if multipliers.any():
            free = steady.target(y, multipliers, problem.proximal)
            points = y, y - free.moves @ free.slope
        by_load = steady.target(y, np.zeros(du), W).free[:, :dx]
        matched = Matched(found, replace(loop, by_load=by_load), W, penalty, points)
        moved, noise = found.K - last.K, loop.by_innovation @ problem.innovations @ loop.by_innovation.T
        if index and (found.G * (moved @ loop.covariance @ moved.T)).sum() < _SETTLED * (found.P * noise).sum():
            break
        wanted = curvature(problem, matched.loop.spread, *points)
        W, last = wanted if index < 1 else (W + 2 * wanted) / 3, found
        cut_off = (cut_off + _cut_off(problem, matched, cut_off)) / 2
    return _on_record(problem, matched)


def _on_record(problem: Problem, matched: Matched) -> Matched:
    """A last round, under the disturbances that were really seen in place of Gaussian ones."""
    density = Density.of(matched.loop)
    if density.samples is None:
        return matched
    cost = density.cost(_KERNEL)
    y, _ = SteadyStates(problem, matched.loop, cost, matched.curvature).greedy(matched.points[0])
    points = y, *matched.points[1:]
    W = (matched.curvature + 2 * _curvature(problem, cost, points)) / 3
    found = solve(problem, W, matched.penalty)
    return Matched(found, replace(matched.loop, K=found.K), W, matched.penalty, points)


def curvature(problem: Problem, spread: Array, *points: Array) -> Array:
    """Under a Gaussian spread of (x, u, du)."""
    return _curvature(problem, problem.blurred(problem.floored(spread)), points)


def _curvature(problem: Problem, cost: BlurredCost, points: tuple[Array, ...]) -> Array:
    """Half the Hessian of the cost, on average over some steady (z, u).

    Where the setpoint is out of reach, an absolute cost is flat. But it may come within reach on any tick, and the
    gain must then be fit for the kink.
    """
    scale = problem.signal_scale
    means = problem.signal_origin + scale * np.pad(points, ((0, 0), (0, len(scale) - len(points[0]))))
    W: Array = cost.evaluate(means, np.diag(scale))[2].mean(0) / 2 + 1e-4 * cost.secant(means[0]) * np.outer(
        scale, scale
    )
    return W + problem.proximal


def solve(problem: Problem, W: Array, penalty: Array | float = 0.0) -> Regulator:
    dynamics = problem.dynamics
    dx, du = dynamics.states, dynamics.B.shape[1]
    # Where only their moves are priced, inputs that can stand in for each other would otherwise wander off.
    least = (1e-9 * np.trace(W) or 1.0) + np.pad(_RETURN**2 * np.diag(W)[-du:], (dx, du))
    least[dx : dx + du] += np.diag(W)[:dx] @ problem.fit.hidden_effects
    weights = dynamics.signals.T @ (W + np.diag(least)) @ dynamics.signals + penalty
    return regulator(dynamics.A, dynamics.B, weights, problem.hold)


def _cut_off(problem: Problem, matched: Matched, present: Array) -> Array:
    """Extra weight on du. What a rate limit cuts off a move costs G times its square: that cost, blurred."""
    rate = problem.settings.plant.u_rate / problem.settings.unit
    beyond = 2 * ndtr(-rate / np.sqrt(np.maximum(np.diag(matched.loop.spread)[-len(rate) :], 1e-18)))
    weights: Array = _RATE_PENALTY * beyond * np.maximum(np.diag(matched.regulator.G) - present, 0.0)
    return weights
