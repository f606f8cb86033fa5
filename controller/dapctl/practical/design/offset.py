"""The policy's constant term v: where the plant is to rest."""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl.practical.design.blur import BlurredCost, Derivatives
from dapctl.practical.design.dynamics import ClosedLoop
from dapctl.practical.design.problem import Problem
from dapctl.solver import Bonus, Smooth, Solution, solve_convex, solve_quadratic

_OPTIMISM = 2.5
"""Standard deviations of the steady cost. A confident wrong constant never corrects itself, hence a wide margin."""
_STIFFNESS = 1e4
_REACH = 1e3
"""Where an input has no limit, its steady value stays within this many probe sizes of the data."""
_DARING = 3.0
"""And optimism moves it by at most this many, times `radius`."""
_ROOM = 2.5
"""Standard deviations of the action kept free of the limits, on a plant that needs feedback to be stable."""


class Offsets:
    """The steady states of a closed loop, their mean cost, and the limits on their action."""

    def __init__(self, problem: Problem, loop: ClosedLoop, cost: BlurredCost, matched: Array, spread: Array) -> None:
        self.problem, self.loop, self.cost = problem, loop, cost
        plant = problem.settings.plant
        self._by_load = loop.rest[:, : plant.states]
        self.origin, self.basis = self._by_load @ problem.fit.constant, loop.rest_by_offset
        self.inputs = slice(-plant.inputs, None)
        self.doubt = problem.doubt(self._by_load.T @ matched @ self._by_load)
        self.doubt[self.inputs, self.inputs] += 1e-9 * np.trace(matched) * np.eye(plant.inputs)
        self.low, self.high = problem.u_limits
        if np.any(plant.gain):
            room = np.minimum(_ROOM * np.sqrt(np.abs(np.diag(spread)[self.inputs])), (self.high - self.low) / 4)
            self.low, self.high = self.low + room, self.high - room

    def steady(self, v: Array) -> Array:
        """The steady (ζ, u), for each row of v."""
        return self.origin + v @ self.basis.T

    def signal(self, v: Array) -> Array:
        return self.problem.signal_origin + self.steady(v) @ self.problem.to_signal.T

    def evaluate(self, points: Array) -> Derivatives:
        """The mean cost of each row of `points`, the model's doubt included."""
        values, gradients, hessians = self.cost.evaluate(self.signal(points), self.problem.to_signal @ self.basis)
        steady = self.steady(points)
        pull = steady @ self.doubt
        values = values + (pull * steady).sum(1)
        return values, gradients + 2 * pull @ self.basis, hessians + 2 * self.basis.T @ self.doubt @ self.basis

    def greedy(self, near: Array) -> Array:
        """The best v if the model is right, searched from the steady (ζ, u) `near`."""
        start = np.linalg.lstsq(self.basis, near - self.origin)[0].astype(float)
        nothing = Bonus(np.zeros((1, len(start))), np.zeros(1))
        return start + self._minimise(start, nothing, -_REACH, _REACH)[0].point

    def optimistic(self, greedy: Array) -> tuple[Array, Array, Solution]:
        """v with the bonus; what each input's limit then costs at the margin; and the solver's account."""
        problem, settings = self.problem, self.problem.settings
        price = self.cost.evaluate(self.signal(greedy[None]), problem.to_signal @ self._by_load)[1][0]
        alpha = _OPTIMISM * settings.optimism * np.sqrt(max(price @ problem.fit.noise @ price, 0.0))
        steady, daring = self.steady(greedy), _DARING * settings.radius
        bonus = Bonus(alpha * problem.exposure @ self.basis, alpha * problem.exposure @ steady)
        solution, walled = self._minimise(greedy, bonus, steady[self.inputs] - daring, steady[self.inputs] + daring)
        v = greedy + solution.point
        return v, walled.stiffness * _excess(self.steady(v)[self.inputs], self.low, self.high), solution

    def follower(self, v: Array, pressure: Array, G: Array) -> Tree:
        """What `Target` needs to move v with the setpoint, in coordinates where the cost of a move is its length²/2."""
        problem, unit = self.problem, self.problem.settings.unit
        dx, along = len(problem.x_scale), problem.to_signal @ self.basis
        secant = self.cost.secant(self.signal(v))
        sizes, axes = np.linalg.eigh(along.T @ secant @ along + 2 * self.basis.T @ self.doubt @ self.basis)
        moves = axes / np.sqrt(np.maximum(sizes, 1e-12 * sizes[-1]))
        free = v + moves @ moves.T @ self.basis[self.inputs].T @ pressure
        steady = self.steady(free)
        origin = np.r_[problem.x_centre, problem.u_centre, 0 * unit]
        scale = np.r_[problem.x_scale, unit, unit]
        return {
            "setpoint": problem.setpoint,
            "free": origin + scale * np.r_[steady[:dx], steady[self.inputs], free],
            "moves": scale[:, None] * np.vstack([self.basis[:dx] @ moves, self.basis[self.inputs] @ moves, moves]),
            "by_setpoint": moves.T @ along.T @ secant[:, :dx],
            "low": problem.u_centre + unit * self.low,
            "high": problem.u_centre + unit * self.high,
            "give": unit**2 / (2 * np.diag(G)) * (not np.any(problem.settings.plant.gain)),
        }

    def _minimise(
        self, start: Array, bonus: Bonus, no_low: Array | float, no_high: Array | float
    ) -> tuple[Solution, "_Walled"]:
        """Over v − start; `no_low` and `no_high` stand in for missing limits."""
        low = np.where(np.isfinite(self.low), self.low, np.minimum(no_low, self.high - 1))
        high = np.where(np.isfinite(self.high), self.high, np.maximum(no_high, self.low + 1))
        _, (gradient,), (hessian,) = self.evaluate(start[None])
        by_offset = self.basis[self.inputs]
        stakes = np.trace(hessian) + np.abs(gradient).sum() + np.ptp(bonus(np.eye(len(start) + 1, len(start))))
        leverage = np.maximum((by_offset**2).sum(1), 1e-6)
        walled = _Walled(self, start, low, high, _STIFFNESS * stakes / leverage)
        span, least = float(np.linalg.norm(high - low)), float(np.linalg.norm(by_offset, -2))
        radius = min(span / max(least, 1e-3), 1e6) + 1.0 + float(np.linalg.norm(start))
        if self.cost.quadratic:
            solution = solve_quadratic(hessian, gradient, bonus, radius)
            if not _excess(self.steady(start + solution.point)[self.inputs], low, high).any():
                return solution, walled
        return solve_convex(Smooth(walled.evaluate), bonus, radius), walled


@dataclass(frozen=True)
class _Walled:
    """The mean cost around `start`, with steep walls at the limits of the steady action."""

    offsets: Offsets
    start: Array
    low: Array
    high: Array
    stiffness: Array

    def evaluate(self, points: Array) -> Derivatives:
        offsets, v = self.offsets, self.start + points
        values, gradients, hessians = offsets.evaluate(v)
        by_offset = offsets.basis[offsets.inputs]
        excess = _excess(offsets.steady(v)[:, offsets.inputs], self.low, self.high)
        walls = (by_offset.T * (self.stiffness * (excess != 0))[:, None, :]) @ by_offset
        return (
            values + excess**2 @ self.stiffness / 2,
            gradients + (self.stiffness * excess) @ by_offset,
            hessians + walls,
        )


def _excess(u: Array, low: Array, high: Array) -> Array:
    return u - np.clip(u, low, high)
