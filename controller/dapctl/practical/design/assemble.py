"""From a fit to a verified, optimistic policy."""

from dataclasses import dataclass, replace

import numpy as np

from dapctl.arrays import Array, Indices
from dapctl.practical.design.density import Density
from dapctl.practical.design.exploration import explore
from dapctl.practical.design.gain import Matched, curvature, match, solve
from dapctl.practical.design.lqr import Regulator
from dapctl.practical.design.observer import observer
from dapctl.practical.design.plan import Horizon, first_effects, plan
from dapctl.practical.design.problem import ClosedLoop, Problem
from dapctl.practical.design.target import SteadyStates
from dapctl.practical.design.verify import RISK, Trial
from dapctl.practical.dynamics import powers
from dapctl.practical.policy import Gain, Observer, Policy

_SIZES = 5.0 ** np.arange(4)
"""The errors for which gains are made, in multiples of the ordinary spread. Each serves up to the next size."""
_CAUTION = 0.0, 0.1, 0.4, 1.5, 6.0, 30.0
"""Prices tried for leaving the base policy, in multiples of what a departure from the gain costs."""
_ALERTNESS = 1.0, 0.2, 0.03, 3e-3, 1e-4


class Unstabilisable(ValueError):
    """No gain holds the model."""


@dataclass(frozen=True)
class Design:
    policy: Policy
    predicted_cost: float
    gap: float | None
    """A bound on the distance to the optimum of the two optimistic problems."""
    caution: int
    """How many steps the gain was moved toward the base policy, until it held under the model's uncertainty."""


def design(problem: Problem, limited: Indices, price: Array) -> Design:
    """`limited` are the outputs that have a floor or a ceiling. Raises Unstabilisable."""
    trial, model = Trial(problem), problem.fit.model
    matched, caution = _verified(problem, match(problem), trial)
    loop, spread = matched.loop, problem.floored(matched.loop.spread)
    if np.abs(np.linalg.eigvals(loop.A)).max() > 1 + 1e-5:
        raise Unstabilisable(
            "no gain stabilises the fitted model: it has an unstable mode that the inputs do not reach"
        )

    sizes = _SIZES[:1] if problem.cost.quadratic else _SIZES
    weights = [matched.curvature, *(curvature(problem, spread * size**2, *matched.points) for size in sizes[1:])]
    wide = curvature(problem, spread * sizes[-1] ** 2, matched.points[0]) if len(sizes) > 1 else problem.proximal
    steady = SteadyStates(problem, loop, Density.of(loop).cost(), matched.curvature)
    y, multipliers, of_target = steady.optimistic(steady.greedy(matched.points[0])[0])
    target = steady.target(y, multipliers, wide)
    M, of_response = explore(problem, loop, matched.regulator, matched.curvature)

    found = [matched.regulator]
    for W in weights[1:]:
        found.append(
            solve(problem, W, matched.penalty * min(1.0, np.trace(W) / (np.trace(matched.curvature) + 1e-300)))
        )
    first, alert = _alert(problem, found, target.free[:, : model.states], trial)
    horizon, reaches = Horizon(model, problem.dynamics), [*sizes[1:], np.inf]
    gains = tuple(
        Gain(one.K, one.G, W, reach, plan(horizon, one, loop, problem.settings.plant, limited))
        for one, W, reach in list(zip(found, weights, reaches, strict=True))[first:]
    )
    priced = (np.diag(weights[-1])[: model.states] > 0).astype(float)
    errors = _errors(problem, loop, priced)
    policy = Policy(model, alert, target, gains, errors, M, priced, limited, price, trial.deviations)
    gaps = of_target.gap, of_response.gap
    return Design(policy, steady.mean_cost(y), None if None in gaps else float(sum(filter(None, gaps))), caution)


def _feedback(problem: Problem, K: Array, by_load: Array) -> Array:
    """From the estimator's state (load, ζ) to the action."""
    dx, steady = problem.dynamics.states, problem.dynamics.steady[:, : len(by_load)]
    return np.hstack([by_load[dx:] - K @ steady @ by_load, K])


def _verified(problem: Problem, matched: Matched, trial: Trial) -> tuple[Matched, int]:
    """The gain, moved toward the base policy until it holds nearly all the models that the data allow.

    If none does, it is moved only as far as that helps.
    """
    model, (n, du), by_load = problem.fit.model, problem.dynamics.B.shape, matched.loop.by_load
    base = problem.settings.base_gain(model.scale[: model.states])[:du]
    departure = np.hstack([-base, np.zeros((du, n - model.states)), np.eye(du)])
    tried, best = matched, (np.inf, 0, matched)
    for caution, price in enumerate(_CAUTION):
        if price:
            penalty = matched.penalty + price * departure.T @ matched.regulator.G @ departure
            found = solve(problem, matched.curvature, penalty)
            tried = replace(matched, regulator=found, loop=ClosedLoop(problem, found.K, by_load), penalty=penalty)
        failures = trial.failures(_feedback(problem, tried.regulator.K, by_load), problem.observer.gain[0])
        if failures <= RISK:
            return tried, caution
        best = (failures, caution, tried) if failures < best[0] - RISK else best
    return best[2], best[1]


def _alert(problem: Problem, found: list[Regulator], by_load: Array, trial: Trial) -> tuple[int, Observer]:
    """The first gain to use, and the fastest observer after a load step with which that gain keeps its margins."""
    first, tried, fit = 0, problem.observer, problem.fit
    for alertness in _ALERTNESS:
        if alertness < 1:
            tried = observer(
                fit.model, problem.dynamics, fit.standardised,
                wandering=fit.wandering, alertness=alertness, patience=tried.patience,
            )  # fmt: skip
        if trial.has_margins(_feedback(problem, found[first].K, by_load), tried.gain[1]):
            break
        if first < len(found) - 2:
            first += 1
            if trial.has_margins(_feedback(problem, found[first].K, by_load), tried.gain[1]):
                break
    return first, tried


def _errors(problem: Problem, loop: ClosedLoop, priced: Array) -> Array:
    """Each priced output when the next action first reaches it, and a little later, over its ordinary spread."""
    model, outputs = problem.fit.model, np.flatnonzero(priced)
    if problem.cost.quadratic or not len(outputs):
        return np.zeros((0, len(loop.A)))
    ticks = first_effects(model)[outputs, None] + np.array([-1, 3])
    rows = powers(np.eye(model.states, len(loop.A))[outputs], loop.A, int(ticks.max()) + 1)
    spread = np.sqrt(np.diag(problem.floored(loop.spread))[outputs])
    errors: Array = rows[ticks, np.arange(len(outputs))[:, None]] / spread[:, None, None]
    return errors.reshape(-1, len(loop.A))
