"""From a fit to a policy: a target, a robust law with margins, and a keen one that takes the model at its word."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dapctl.arrays import Array, Indices
from dapctl.practical.design.density import Density
from dapctl.practical.design.exploration import explore
from dapctl.practical.design.gain import Matched, curvature, match, solve
from dapctl.practical.design.lqr import Regulator
from dapctl.practical.design.observer import observer
from dapctl.practical.design.plan import Horizon, first_effects, plan
from dapctl.practical.design.problem import ClosedLoop, Problem
from dapctl.practical.design.robust import ORDINARY_SENSITIVITY, Shaped, shaped
from dapctl.practical.design.target import SteadyStates
from dapctl.practical.design.verify import RISK, Trial
from dapctl.practical.dynamics import powers
from dapctl.practical.history import RECENT_TICKS
from dapctl.practical.policy import Gain, Law, Observer, Policy, Robust
from dapctl.practical.screening import spiky
from dapctl.practical.spectra import radii

_SIZES = 5.0 ** np.arange(4)
"""The errors for which gains are made, in multiples of the ordinary spread. Each serves up to the next size."""
_CAUTION = 0.0, 0.1, 0.4, 1.5, 6.0, 30.0
"""Prices tried for leaving the base policy, in multiples of what a departure from the gain costs."""
_ALERTNESS = 1.0, 0.2, 0.03, 3e-3, 1e-4
_LEAST_BEARABLE = 0.22
_MISS = 0.7, 0.25
"""Probe sizes by which a move may miss its effect, for all that the model's error allows."""
_MOST_ROOM = 8.0
_BEYOND_SEEN, _MOST_REACH = 1.5, 24.0
_QUARTILE = 0.32
"""Of the size of a standard Gaussian."""
_AMPLE = 128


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
    shaped: Shaped


class Alertness(NamedTuple):
    first: int
    observer: Observer
    bearable: float


def design(problem: Problem, limited: Indices, price: Array, holds: Array | None) -> Design:
    """`limited` are the outputs that have a floor or a ceiling. Raises Unstabilisable."""
    trial, model, settings = Trial(problem), problem.fit.model, problem.settings
    matched, caution = _verified(problem, match(problem), trial)
    loop, spread, dx = matched.loop, problem.floored(matched.loop.spread), model.states
    if np.abs(np.linalg.eigvals(loop.A)).max() > 1 + 1e-5:
        raise Unstabilisable(
            "no gain stabilises the fitted model: it has an unstable mode that the inputs do not reach"
        )

    sizes = _SIZES[:1] if problem.cost.quadratic else _SIZES
    weights = [matched.curvature, *(curvature(problem, spread * size**2, *matched.points) for size in sizes[1:])]
    wide = curvature(problem, spread * sizes[-1] ** 2, matched.points[0]) if len(sizes) > 1 else problem.proximal
    steady = SteadyStates(problem, loop, Density.of(loop).cost(), matched.curvature)
    y, multipliers, of_target = steady.optimistic(steady.greedy(matched.points[0])[0])
    target, priced = steady.target(y, multipliers, wide), (np.diag(weights[-1])[:dx] > 0).astype(float)
    horizon, by_load = Horizon(model, problem.dynamics), target.free[:, :dx]

    W = curvature(problem, spread * _typical_size(problem, spread, priced) ** 2, *matched.points)
    found = _regulator(problem, matched, W)
    sensitivity = settings.max_sensitivity or ORDINARY_SENSITIVITY
    shape = shaped(replace(loop, K=found.K, by_load=by_load), steady.signal(y), sensitivity)
    if settings.max_sensitivity and shape.sensitivity > sensitivity:
        raise ValueError(
            f"learning.max_sensitivity is {sensitivity:g}, but the least that was found for this plant is "
            f"{shape.sensitivity:.2f}; raise it, or shorten the period"
        )
    additions = _additions(problem, shape, problem.dynamics.feedback(found.K, by_load), horizon.ticks)
    gain = Gain(found.K, found.G, W, np.inf, plan(horizon, found, loop, additions, limited))
    robust = Robust(shape.L, shape.basis, shape.M, Law((gain,), np.zeros((0, len(loop.A))), additions[0]))

    keen, bearable, filtering, gaps = None, 1.0, problem.observer, [of_target.gap]
    ladder = (
        [] if settings.max_sensitivity else [matched.regulator, *(_regulator(problem, matched, W) for W in weights[1:])]
    )
    if ladder and (alert := _alert(problem, ladder, by_load, trial)):
        (first, filtering, bearable), reaches = alert, [*sizes[1:], np.inf]
        M, of_response = explore(problem, loop, matched.regulator, matched.curvature)
        M = M * np.tile(filtering.thresholds[0], settings.memory)
        gains = tuple(
            Gain(one.K, one.G, W, reach, plan(horizon, one, loop, M[None], limited))
            for one, W, reach in list(zip(ladder, weights, reaches, strict=True))[first:]
        )
        keen, gaps = Law(gains, _errors(problem, loop, priced), M), [*gaps, of_response.gap]

    if spiky(problem.ticks.x, problem.ticks.readings):  # One wild reading is then no sign of a load.
        filtering = replace(filtering, wandering=False)
    compromise = weights[-1][dx : dx + model.inputs].any() or target.slope.any() or priced.sum() > model.inputs
    follows = problem.cost.quadratic or not compromise
    policy = Policy(
        model, filtering, target, keen, bearable, robust, priced, limited, price, problem.deviations,
        holds, problem.gap, _room(problem), follows, _usual_error(problem, target.spread),
    )  # fmt: skip
    gap = None if None in gaps else float(sum(filter(None, gaps)))
    return Design(policy, steady.mean_cost(y), gap, caution, shape)


def _regulator(problem: Problem, matched: Matched, W: Array) -> Regulator:
    return solve(problem, W, matched.penalty * min(1.0, np.trace(W) / (np.trace(matched.curvature) + 1e-300)))


def _typical_size(problem: Problem, spread: Array, priced: Array) -> float:
    """Of the recorded errors that make up most of an absolute cost, in multiples of the ordinary spread."""
    ticks, dx = problem.ticks, len(priced)
    errors = (ticks.readings - ticks.setpoint) / (problem.signal_scale[:dx] * np.sqrt(np.diag(spread)[:dx]))
    errors = np.minimum(np.abs(np.nan_to_num(errors * priced)), _SIZES[-1])
    return max(0.5 * float((errors**2).sum() / (errors.sum() + 1e-300)), 1.0)


def _room(problem: Problem) -> float:
    """Where the readings are the state, no effect can hide. One that stays unclear is small, and may be explored.

    A process loop may also be curved where its inputs have not yet been, so they go there in stages.
    """
    fit, settings = problem.fit, problem.settings
    room = max(_MISS[settings.plant.has_gain] / (fit.relative_error + 1e-9), 1.0)
    if fit.model.exact and not settings.plant.has_gain:
        room = max(room, (fit.count / settings.probe_ticks) ** 0.5)
    room = room if room < _MOST_ROOM else np.inf
    if fit.model.exact or settings.plant.has_gain or fit.model.poles.max() > 1:
        return room
    reach = _BEYOND_SEEN * np.maximum(np.ptp(problem.ticks.applied, axis=0) / settings.unit, 2.0)
    spans = np.subtract(settings.plant.u_max, settings.plant.u_min) / settings.unit
    return min(room, float(reach[(reach < spans / 2) & (reach < _MOST_REACH)].min(initial=np.inf)))


def _usual_error(problem: Problem, spread: Array) -> Array:
    """The predicted `spread`; or the recorded one if that is larger, as under a load that is never at rest.

    That is taken from the lower quartile, so that the ticks of an upset or of an oscillation do not count.
    """
    ticks = problem.ticks[-RECENT_TICKS:]
    errors = [np.abs(column[np.isfinite(column)]) for column in (ticks.readings - ticks.setpoint).T]
    recorded = [np.quantile(one, 0.25) / _QUARTILE if len(one) > _AMPLE else 0.0 for one in errors]
    usual: Array = np.maximum(problem.fit.model.scale[: len(spread)] * (spread + 1e-3), recorded)
    return usual


def _additions(problem: Problem, shape: Shaped, F: Array, ticks: int) -> Array:
    """From (ξ' − ξ, λ) to what the robust law adds to F ξ on each tick to come, if nothing surprises ξ."""
    dynamics, basis, (h, dx) = problem.dynamics, shape.basis, shape.L.shape
    A = dynamics.transition[:h, :h]
    innovation = -A[dx : 2 * dx]
    step = np.block([[A + shape.L @ innovation, np.zeros((h, len(basis.A)))], [basis.B @ innovation, basis.A]])
    return powers(np.hstack([F[:, :h], shape.M]), step, ticks)


def _verified(problem: Problem, matched: Matched, trial: Trial) -> tuple[Matched, int]:
    """The gain, moved toward the base policy until it holds nearly all the models that the data allow.

    If none does, it is moved only as far as that helps.
    """
    model, (n, du), loop = problem.fit.model, problem.dynamics.B.shape, matched.loop
    base = problem.settings.base_gain(model.scale[: model.states])[:du]
    departure = np.hstack([-base, np.zeros((du, n - model.states)), np.eye(du)])
    tried, best = matched, (np.inf, 0, matched)
    for caution, price in enumerate(_CAUTION):
        if price:
            penalty = matched.penalty + price * departure.T @ matched.regulator.G @ departure
            found = solve(problem, matched.curvature, penalty)
            tried = replace(matched, regulator=found, loop=replace(loop, K=found.K), penalty=penalty)
        failures = trial.failures(problem.dynamics.feedback(tried.regulator.K, loop.by_load), loop.L)
        if failures <= RISK:
            return tried, caution
        best = (failures, caution, tried) if failures < best[0] - RISK else best
    return best[2], best[1]


def _alert(problem: Problem, ladder: list[Regulator], by_load: Array, trial: Trial) -> Alertness | None:
    """The first gain to use, and the fastest observer after a load step with which that gain bears small errors."""
    first, tried, fit, spectra = 0, problem.observer, problem.fit, problem.spectra
    for alertness in _ALERTNESS:
        if alertness < 1:
            tried = observer(fit.model, problem.dynamics, fit.standardised, fit.wandering, alertness)
        L = tried.gain[1]
        N = L @ spectra.innovations(L)
        for first in range(first, max(min(first + 2, len(ladder) - 1), first + 1)):  # noqa: B020
            F = problem.dynamics.feedback(ladder[first].K, by_load)
            bearable = 1 / (float(radii(spectra.actions(F)[0] @ N).max()) + 1e-9)
            if bearable >= _LEAST_BEARABLE and trial.failures(F, L) <= RISK:
                return Alertness(first, tried, min(bearable, 1.0))
    return None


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
