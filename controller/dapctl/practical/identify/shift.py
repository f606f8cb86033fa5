"""Whether an output's transfer functions have changed.

A score test proposes a time. The response that the earlier ticks showed is then taken away from the later readings.
Only if the inputs still explain what is left has the plant changed, rather than just its load or its noise.
"""

from dataclasses import replace

import numpy as np

from dapctl.arrays import Array, Mask
from dapctl.practical.filters import recursion
from dapctl.practical.identify.delays import Structure
from dapctl.practical.identify.likelihood import LAGS, MAX_MODES, Series
from dapctl.practical.identify.outputs import Entrants
from dapctl.practical.identify.search import fit_transfer
from dapctl.practical.identify.transfer import Guess, Transfer, descend, fit_noise

_PRECISION = 0.015
"""No model is expected to predict better than this share of the output's spread. Where the sensor is better than
that, the shape of one load step would otherwise pass for overwhelming evidence."""
_SHORTEST = 16
_FEWEST_BEFORE = 48
_SCORE = 12.0
"""Log odds by the score test at which a time is looked into."""
_EVIDENCE = 12.0
"""Log odds that the inputs explain what is left, at which the change is real."""
_SURE = 4.0
"""Standard errors by which the responses must differ."""
_MOST_GROWTH = 1e3
_MOVE = 0.5
"""Probe sizes in one tick. Smaller moves are mostly feedback, which cannot be told from the load that it answers."""
_TWO_MODELS = 30.0
"""Log odds by which two models must beat one. Forgetting a good model is costly, and real evidence soon grows."""
_MATTERS = 0.2, 0.6
"""The relative change of a response from which the earlier ticks are forgotten; and where the plant is curved. No
characteriser is exact, and it takes ticks from every operating point to mend one."""


def find_shift(entrants: Entrants, longest: int, suspect: int, rates: Array, *, curved: bool) -> int | None:
    """The tick of a change among the last `longest` ticks.

    If the model has been `suspect` for some ticks, less evidence will do. `rates` are the largest moves that the
    drives can make, in their scale.
    """
    series, fit = entrants.series, entrants.usual
    longest = min(longest, len(series.x) - int(np.searchsorted(np.cumsum(series.scored), _FEWEST_BEFORE)))
    if longest < _SHORTEST:
        return None
    series = replace(series, floor=max(series.floor, _PRECISION**2), spared=0)
    if fit.variance < series.floor:
        fit = fit_noise(replace(fit, series=series.with_modes(fit.series.modes)))
    longest = min(longest, suspect + LAGS) if suspect else longest
    span = _likeliest_span(fit.without_steps, longest) or min(suspect and suspect + _SHORTEST // 2, longest)
    if span < _SHORTEST:
        return None
    later = np.arange(len(series.x)) >= len(series.x) - span
    # Otherwise only an input that has since made a sharp move can show a change.
    sharp = 0.0 if suspect else np.minimum(_MOVE, rates / 2)
    if not (moved := np.abs(series.moves[later, :, 0]).max(0) > sharp).any():
        return None
    before = fit_transfer(replace(series, usable=series.usable & ~later), Guess.of(fit), search=False)
    ticks = 2 * max(delay for delay, _ in before.structure.windows) + _SHORTEST
    old, old_error = _responses(before, ticks)
    # After a gap, actions that nobody recorded may still be on their way.
    known = np.convolve(~series.usable, np.ones(ticks // 2))[: len(later)] == 0
    rest = replace(series, usable=known & later)
    if rest.count < _SHORTEST:
        return None
    # An unstable response cannot be taken away, so there the later ticks are fitted as they are.
    stable = np.abs(before.poles).max(initial=0.0) < _MOST_GROWTH ** (1 / len(series.x))
    if stable:
        pushes = before.structure.moves(series) @ before.coefficients[before.structure.order :]
        rest = replace(rest, x=series.x - recursion(before.a, pushes).cumsum())
    unchanged = _unchanged(replace(series, usable=rest.usable), before, fit)
    found = fit_transfer(rest.last(span + LAGS + MAX_MODES), Guess.of(before), search=True)
    if found.loss > unchanged - _EVIDENCE:
        return None
    response, error = _responses(found, ticks)
    difference = response if stable else response - old
    changes = np.linalg.norm(difference, axis=-1)
    shown = (changes > _SURE * np.hypot(old_error, error)) & moved
    if not stable:  # A path that the later ticks do not show has no standard error, and is not known to be gone.
        shown &= [len(path) > 0 for path in found.paths]
    sizes = np.linalg.norm([old, old + difference], axis=-1).max((0, 2))[:, None]
    if (
        not (shown & (changes >= _MATTERS[curved] * sizes)).any()
        or _without_inputs(found).loss < found.loss + _EVIDENCE
    ):
        return None
    if _gain_of_two_models(series, entrants, before, found, rest.usable) < (_EVIDENCE if suspect else _TWO_MODELS):
        return None
    return len(series.x) - span


def _gain_of_two_models(series: Series, pooled: Entrants, before: Transfer, found: Transfer, later: Mask) -> float:
    """The earlier ticks may just have left the model wrong. Then one explains both parts about as well as two do."""
    singles, earlier = [fit_transfer(series, Guess.of(pooled.usual), search=True)], before.series.usable
    if free := pooled.free:
        singles.append(fit_noise(replace(free, series=series.with_modes(free.series.modes))))
    return min(_loss_on(single, earlier | later) for single in singles) - _loss_on(before, earlier) - found.loss


def _loss_on(fit: Transfer, ticks: Mask) -> float:
    """The description length of these ticks alone."""
    scored = ticks & fit.series.scored
    return float(fit.losses[scored].sum() * (ticks & fit.series.seen).sum() / max(scored.sum(), 1) + fit.price)


def _unchanged(later: Series, before: Transfer, pooled: Transfer) -> float:
    """The loss of the later readings under the earlier coefficients, with the load steps that the pooled fit found."""
    steps = np.broadcast_to(pooled.ratios.steps, len(later.x)) * later.usable
    earlier = Guess.of(before).on(later)
    fit = fit_noise(earlier.with_ratios(replace(pooled.ratios, steps=steps)))
    return float(fit.losses.sum() + np.count_nonzero(steps) / 3 * np.log(later.count))


def _without_inputs(fit: Transfer) -> Transfer:
    structure = Structure(fit.structure.order, ((0, 0),) * len(fit.paths))
    return descend(fit_noise(descend(replace(fit, structure=structure, coefficients=fit.a))))


def _likeliest_span(fit: Transfer, longest: int) -> int | None:
    """With Z the sensitivities of the last k ticks and e their innovations, other coefficients there explain
    sᵀ(G − G V⁻¹G)⁻¹s, where s = Zᵀe and G = ZᵀZ.
    """
    table = np.column_stack([fit.sensitivities, fit.innovations])[::-1][:longest] / np.sqrt(fit.variance)
    spans = np.arange(_SHORTEST, longest + 1, 1 + longest // 512)
    moments = np.cumsum(table[:, :, None] * table[:, None, :], axis=0)[spans - 1]
    G, scores = moments[:, :-1, :-1], moments[:, :-1, -1:]
    # The fit was made with its load steps, so its scores do not quite sum to zero without them.
    scores = scores - G @ fit.posterior @ (fit.sensitivities.T @ fit.innovations / fit.variance)[:, None]
    information = G - G @ fit.posterior @ G + (1 + 1e-9 * G) * np.eye(G.shape[1])
    odds = (scores * np.linalg.solve(information, scores)).sum((1, 2)) / 2 - G.shape[1]
    return int(spans[odds.argmax()]) if odds.max() > _SCORE else None


def _responses(fit: Transfer, ticks: int) -> tuple[Array, Array]:
    """To a step and to a pulse, (2, drives, ticks), and the standard error of each as a vector.

    A dead time that is two ticks off can make a tight loop oscillate, and hardly shows in the response to a step.
    """

    def both(coefficients: Array) -> Array:
        to_step = replace(fit, coefficients=coefficients).step_responses(ticks)
        return np.array([to_step, np.diff(to_step, prepend=0.0)])

    sizes, axes = np.linalg.eigh(fit.posterior)
    steps, centre = 0.01 * axes * np.sqrt(np.maximum(sizes, 0.0)), both(fit.coefficients)
    slopes = [(both(fit.coefficients + step) - centre) / 0.01 for step in steps.T]
    return centre, np.sqrt(np.square(slopes).sum((0, -1)))
