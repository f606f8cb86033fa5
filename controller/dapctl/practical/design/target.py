"""The policy's constant term: where the plant is to rest, and how that moves with the load and the setpoint."""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array
from dapctl.practical.design.blur import BlurredCost, Derivatives
from dapctl.practical.design.problem import ClosedLoop, Problem
from dapctl.practical.policy import Target
from dapctl.solver import Bonus, Smooth, Solution, solve_convex, solve_quadratic

_OPTIMISM = 2.5
"""Standard deviations of the steady cost. A confident wrong constant never corrects itself, hence a wide margin."""
_STIFFNESS = 1e4
_REACH = 1e3
"""Where an input has no limit, its steady value stays within this many probe sizes of the data."""
_OPTIMISTIC_REACH = 3.0
"""And optimism moves it by at most this many, times `radius`."""
_ROOM = 2.5
"""Standard deviations of the action kept free of the limits, on a plant that needs feedback to be stable."""


class SteadyStates:
    """The solutions y = (z, u) of (I − Σa) z = Σb (u, d) + load, as origin + basis @ v, and their mean cost."""

    def __init__(self, problem: Problem, loop: ClosedLoop, cost: BlurredCost, curvature: Array) -> None:
        """`curvature` is the quadratic form in scaled (x, u, du) that stands for the cost."""
        self.problem, self._loop, self._cost = problem, loop, cost
        model, dynamics = problem.fit.model, problem.dynamics
        dx, du = model.states, model.inputs
        effects = model.b.sum(0)
        balance = np.hstack([np.eye(dx) - model.a.sum(0), -effects[:, :du]])
        sizes = np.linalg.norm(balance, axis=1, keepdims=True) + 1e-12
        left, values, right = np.linalg.svd(balance / sizes)
        by_push = right[:dx].T * (values / (values**2 + 1e-16)) @ (left / sizes).T
        self._by_conditions = np.hstack([by_push, by_push @ effects[:, du:], np.zeros((dx + du, dx + 1))])
        self.origin, self.basis = self._by_conditions @ problem.conditions, right[dx:].T
        self.inputs = slice(dx, None)
        self._to_signal = problem.signal_scale[:, None] * np.eye(dx + 2 * du, dx + du)
        now = np.eye(model.drives, dx + model.drives, dx)
        self._regressors = (dynamics.regressors @ np.vstack([dynamics.steady, now]))[:, : dx + du]
        self._penalty = self._model_error(curvature)

        low, high = problem.u_limits
        self.room = np.zeros(du)
        if problem.settings.plant.has_gain and model.poles.max() > 1:
            self.room = np.minimum(_ROOM * np.sqrt(np.diag(loop.spread)[dx : dx + du]), (high - low) / 4)
            # An input that does not reach an unstable mode is not needed to hold it.
            poles, left = np.linalg.eig(dynamics.A.T)
            self.room *= (np.abs(left[:, np.abs(poles) > 1].T @ dynamics.B) > 1e-9).any(0)
        self.low, self.high = low + self.room, high - self.room
        if problem.cost.priced[: dx + du].sum() == problem.cost.priced[:dx].sum() == 1:
            # A limit then leaves nothing to trade off, and the loop applies it. A cost is best known at its least.
            self.low, self.high = self.low - np.inf, self.high + np.inf

    def at(self, v: Array) -> Array:
        """The steady (z, u), for each row of v."""
        steady: Array = self.origin + v @ self.basis.T
        return steady

    def signal(self, y: Array) -> Array:
        return self.problem.signal_origin + y @ self._to_signal.T

    def mean_cost(self, y: Array) -> float:
        return float(self._cost.evaluate(self.signal(y[None]), self._to_signal)[0][0])

    def evaluate(self, points: Array) -> Derivatives:
        """The mean cost of each row of `points`, the model's error included."""
        y = self.at(points)
        values, gradients, hessians = self._cost.evaluate(self.signal(y), self._to_signal @ self.basis)
        pull = y @ self._penalty
        return (
            values + (pull * y).sum(1),
            gradients + 2 * pull @ self.basis,
            hessians + 2 * self.basis.T @ self._penalty @ self.basis,
        )

    def greedy(self, near: Array) -> tuple[Array, Array]:
        """The best (z, u) if the model is right, searched from `near`; and the multiplier of each input's limit."""
        start = self.basis.T @ (near - self.origin)
        nothing = Bonus(np.zeros((1, len(start))), np.zeros(1))
        return self._minimise(start, nothing, -_REACH, _REACH)[:2]

    def optimistic(self, greedy: Array) -> tuple[Array, Array, Solution]:
        """(z, u) with the bonus; the multiplier of each input's limit; and the solver's account."""
        problem, settings = self.problem, self.problem.settings
        by_push = problem.signal_scale[:, None] * self._loop.by_push
        price = self._cost.evaluate(self.signal(greedy[None]), by_push)[1][0]
        alpha = _OPTIMISM * settings.optimism * np.sqrt(max(price @ problem.fit.scatter @ price, 0.0))
        # α ‖V^(−1/2) φ‖∞ at the steady regressors φ.
        sizes, axes = np.linalg.eigh(self._regressors.T @ problem.fit.inverse_gram @ self._regressors)
        root = alpha * (axes * np.sqrt(np.maximum(sizes, 0.0))) @ axes.T
        start, reach = self.basis.T @ (greedy - self.origin), _OPTIMISTIC_REACH * settings.radius
        u = greedy[self.inputs]
        return self._minimise(start, Bonus(root @ self.basis, root @ greedy), u - reach, u + reach)

    def target(self, y: Array, multipliers: Array, wide: Array) -> Target:
        """The quadratic model around the best steady state y. `wide` is the cost's curvature for large errors.

        With H the Hessian in y and N the basis, a change δ of the conditions moves the best y by
        δy − N (NᵀHN)⁻¹ Nᵀ (H δy − H_setpoint δsetpoint), where δy is any change that keeps the balance.
        """
        problem, dx, size = self.problem, self.problem.dynamics.states, len(y)
        scale = problem.signal_scale
        secant = self._cost.secant(self.signal(y)) * np.outer(scale, scale)
        # The secant alone says how far beyond the limits the best steady state would lie.
        plain = self._whitened(secant + 2 * problem.proximal)[1]
        beyond, curvature = plain @ (multipliers @ plain[self.inputs]), secant + 2 * wide
        H, moves = self._whitened(curvature)
        gradient = H @ self._by_conditions
        gradient[:, -1 - dx : -1] -= curvature[:size, :dx]
        free = self._by_conditions - moves @ (moves.T @ gradient)
        # Of inputs that are equally good, take those nearest to their rest.
        rest = (problem.settings.plant.u_rest - problem.fit.model.centre[dx:size]) / problem.settings.unit
        y = y + moves @ (_indifference(curvature) * (rest - y[dx:]) @ moves[dx:])
        free[:, -1] += y - free @ problem.conditions
        return Target(free, moves, -moves.T @ H @ beyond, self.room, np.sqrt(np.diag(self._loop.spread)[:dx]))

    def _whitened(self, curvature: Array) -> tuple[Array, Array]:
        """The Hessian H in y, and a basis of the steady states in which it is the identity."""
        size = len(self.basis)
        H = curvature[:size, :size] + 2 * self._model_error(curvature / 2)
        sizes, axes = np.linalg.eigh(self.basis.T @ H @ self.basis)
        return H, self.basis @ axes / np.sqrt(np.maximum(sizes, 1e-12 * sizes[-1]) + 1e-200)

    def _model_error(self, curvature: Array) -> Array:
        """Its steady cost, as a quadratic form in y."""
        by_push = self._loop.by_push
        # Where the load is tracked, a steady error of the model is soon taken up by it.
        lasting = 0.0 if self.problem.fit.wandering else 1.0
        penalty = lasting * self.problem.model_error(by_push.T @ curvature @ by_push, self._regressors)
        penalty[self.inputs, self.inputs] += _indifference(curvature) * np.eye(self.basis.shape[1])
        return penalty

    def _minimise(
        self, start: Array, bonus: Bonus, no_low: Array | float, no_high: Array | float
    ) -> tuple[Array, Array, Solution]:
        """Over v − start; `no_low` and `no_high` stand in for missing limits."""
        low = np.where(np.isfinite(self.low), self.low, np.minimum(no_low, self.high - 1))
        high = np.where(np.isfinite(self.high), self.high, np.maximum(no_high, self.low + 1))
        _, (gradient,), (hessian,) = self.evaluate(start[None])
        by_v = self.basis[self.inputs]
        size = np.trace(hessian) + np.abs(gradient).sum() + np.ptp(bonus(np.eye(len(start) + 1, len(start))))
        walled = _Walled(self, start, low, high, _STIFFNESS * size / np.maximum((by_v**2).sum(1), 1e-6))
        span, least = float(np.linalg.norm(high - low)), float(np.linalg.norm(by_v, -2))
        radius = min(span / max(least, 1e-3), 1e6) + 1.0 + float(np.linalg.norm(start))
        solution = solve_quadratic(hessian, gradient, bonus, radius) if self._cost.quadratic else None
        if solution is None or _excess(self.at(start + solution.point)[self.inputs], low, high).any():
            solution = solve_convex(Smooth(walled.evaluate), bonus, radius)
        y = self.at(start + solution.point)
        return y, walled.stiffness * _excess(y[self.inputs], self.low, self.high), solution


@dataclass(frozen=True)
class _Walled:
    """The mean cost around `start`, with steep walls at the limits of the steady action."""

    steady: SteadyStates
    start: Array
    low: Array
    high: Array
    stiffness: Array

    def evaluate(self, points: Array) -> Derivatives:
        steady, v = self.steady, self.start + points
        values, gradients, hessians = steady.evaluate(v)
        by_v = steady.basis[steady.inputs]
        excess = _excess(steady.at(v)[:, steady.inputs], self.low, self.high)
        walls = (by_v.T * (self.stiffness * (excess != 0))[:, None, :]) @ by_v
        return values + excess**2 @ self.stiffness / 2, gradients + (self.stiffness * excess) @ by_v, hessians + walls


def _indifference(curvature: Array) -> float:
    """A curvature that only breaks ties."""
    return float(1e-9 * np.trace(curvature)) or 1.0


def _excess(u: Array, low: Array, high: Array) -> Array:
    return u - np.clip(u, low, high)
