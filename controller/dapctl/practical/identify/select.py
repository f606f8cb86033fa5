"""From a history to a model: the fits compete, and the one that describes the readings most briefly wins."""

from dataclasses import dataclass, replace

import numpy as np

from dapctl.model import Model
from dapctl.practical.characterise.search import characterise
from dapctl.practical.history import BLOCK, RECENT_TICKS, Cut, Record, Ticks
from dapctl.practical.identify.fit import Fit
from dapctl.practical.identify.hints import Hints
from dapctl.practical.identify.likelihood import LAGS
from dapctl.practical.identify.outputs import FEWEST_READINGS, Guesses, OutputFit, fit_outputs
from dapctl.practical.identify.shift import find_shift
from dapctl.practical.identify.signs import opposed
from dapctl.practical.identify.states import StateFit, fit_states
from dapctl.practical.settings import Settings

_MOST_PATHS = 64
"""With more pairs of an input and an output, transfer functions are fitted only where the regression cannot be."""
_MOST_CURVED = 16
"""And with more than these, no curves are sought."""
_WORTH_A_REFIT = 30.0
"""Log odds."""
_SEARCH_GROWTH = 1.25, 1.6
"""All structures are tried when the ticks have grown by this factor, early on and later, or by `_SEARCH_TICKS`."""
_EXTENSION_GROWTH = 1.25
"""And new parts of a characteriser by this one."""
_PATIENCE = 384
"""Ticks at a new operating point for which no change of the plant is believed."""
_STAY = 48
"""Ticks at an operating point after which it is new no more."""
_BEYOND = 0.1
_EXCITATION_GROWTH = 2.0
_EARLY = 100
_SEARCH_TICKS = 2048
_FEW_TICKS = 200
_FEW_OUTPUTS = 3


@dataclass(frozen=True)
class Identified:
    fit: Fit
    hints: Hints
    cut: Cut | None


def identify(
    record: Record, ticks: Ticks, last: Model | None, hints: Hints, suspect: int | None, settings: Settings
) -> Identified | None:
    """`ticks` are the record's, and `last` is the fit before. None if there is too little to go on.

    The plant is suspected to have changed `suspect` ticks ago, unless that is 0. With None, no change is sought.
    """
    by_outputs = last is not None and not last.exact
    states, known = None, hints.guesses
    if not (by_outputs and known and known.characteriser):  # The regression's archive cannot be straightened.
        states = fit_states(record, ticks, None if by_outputs else last, hints.retention < 1, suspect is None, settings)
    outputs, age = None, record.end - record.epoch
    hints = replace(hints, retention=states.retention if states else 1.0, extended=max(hints.extended, 0))
    trusted = states is not None and states.adequate(ticks)
    excitation = _excitation(ticks)
    excited = not hints.excitation or any(
        now > _EXCITATION_GROWTH * then for now, then in zip(excitation, hints.excitation, strict=False)
    )
    refuted = bool(suspect or (states and states.cut))
    if states is None or by_outputs or _contested(ticks, trusted, excited, refuted, settings):
        search = excited or age >= min(_SEARCH_GROWTH[age > _EARLY] * hints.searched, hints.searched + _SEARCH_TICKS)
        if outputs := fit_outputs(ticks, hints.guesses, settings, search=search):
            hints = replace(hints, guesses=outputs.guesses)
            hints = replace(hints, searched=age, excitation=excitation) if search else hints
            may_bend = by_outputs or not trusted or settings.plant.states == 1
            if may_bend and outputs.fit.model.paths.size <= _MOST_CURVED:
                grown = age >= min(_EXTENSION_GROWTH * hints.extended, hints.extended + BLOCK)
                extend = refuted or excited or grown
                outputs, hints = _characterised(outputs, hints, record, ticks, settings, extend=extend)
    if last and by_outputs and outputs and suspect is not None:
        changed = _after_shift(outputs, known, record, ticks, suspect, settings)
        if changed and changed.cut and not _merely_new(ticks, record.end - changed.cut.start, last, changed.fit):
            return changed
    if outputs and (states is None or _outputs_win(outputs, states, trusted)):
        found = Identified(outputs.fit, hints, None)
    elif states:
        found = Identified(states.fit, Hints(hints.retention) if states.cut else hints, states.cut)
    else:
        return None
    # The ticks since a change can outweigh a short test before it. An effect must not vanish or turn unnoticed so.
    if last and suspect and not found.cut and suspect < min(age - _FEW_TICKS, len(record.recent)):
        model = found.fit.model
        if (opposed(last, model) | (last.paths.any(0) & ~model.paths.any(0))).any():
            return _since(len(ticks) - suspect, known, record, ticks, settings) or found
    return found


def _characterised(
    outputs: OutputFit, hints: Hints, record: Record, ticks: Ticks, settings: Settings, *, extend: bool
) -> tuple[OutputFit, Hints]:
    """The fit under a better characteriser, if that changes much; and where the next re-solve is to start."""
    try:
        found = characterise(ticks, outputs, settings, forgetful=record.end > len(ticks), extend=extend)
    except (FloatingPointError, np.linalg.LinAlgError):  # A wild trial must not cost the loop the fit that it has.
        found = None
    hints = replace(hints, extended=record.end - record.epoch) if extend else hints
    if found is None or not (found.characteriser or found.new):
        return outputs, hints
    guesses = outputs.guesses.improved(found.characteriser, found.fits)
    if found.new or found.gain > _WORTH_A_REFIT:
        outputs = fit_outputs(ticks, guesses, settings, search=False) or outputs
        guesses = outputs.guesses
    if found.new:  # The structure was chosen to make up for what a new part explains, and that may uncover another.
        hints = replace(hints, searched=0, extended=-1)
    return outputs, replace(hints, guesses=guesses)


def _merely_new(ticks: Ticks, span: int, before: Model, after: Fit) -> bool:
    """Whether the last `span` ticks may differ only by their operating point, which a characteriser is to explain."""
    wanted, reached = (np.nan_to_num(np.hstack([x, ticks.d])) for x in (ticks.setpoint, ticks.filled))
    if span > _PATIENCE or span >= len(ticks):
        return False
    old = len(ticks) - max(span, min(_PATIENCE, len(ticks) // 2))
    earlier, rank = np.sort(np.stack([wanted[:old], reached[:old]]), axis=1), min(_STAY, old // 8)
    low, high = earlier[:, rank].min(0), earlier[:, -1 - rank].max(0)
    outside = np.maximum(low - wanted[-span:], wanted[-span:] - high) > _BEYOND * (high - low)
    turned = opposed(before, after.model).any() and span > max(before.reaction, after.model.reaction)
    return bool(outside.any(1).mean() > 0.5 and not turned)


def _excitation(ticks: Ticks) -> tuple[float, ...]:
    """One large swing can show more of the plant than all the ticks before it."""
    columns = (column[np.isfinite(column)] for column in (*ticks.readings.T, *ticks.applied.T))
    return tuple(float(len(column) and len(column) * column.var()) for column in columns)


def _after_shift(
    outputs: OutputFit, known: Guesses | None, record: Record, ticks: Ticks, suspect: int, settings: Settings
) -> Identified | None:
    """If a transfer function has changed, the fit to the ticks since."""
    rates, longest = np.r_[settings.plant.u_rate / settings.unit, [np.inf] * ticks.d.shape[1]], len(record.recent)
    curved = bool((characteriser := outputs.fit.model.characteriser) and characteriser.knots)
    found = (find_shift(one, longest, suspect, rates, curved=curved) for one in outputs.entrants.values())
    shifts = list(filter(None, found))
    return _since(max(shifts), known, record, ticks, settings) if shifts else None


def _since(shift: int, known: Guesses | None, record: Record, ticks: Ticks, settings: Settings) -> Identified | None:
    """The fit to the ticks from this one on, under the characteriser that was `known`."""
    later = Ticks(ticks.table[max(shift - LAGS, 0) :].copy(), ticks.plant)
    later.x[: min(shift, LAGS)] = np.nan
    afresh = known and Guesses((None,) * len(known.outputs), known.scale, (), known.characteriser)
    if (refitted := fit_outputs(later, afresh, settings, search=True)) is None:
        return None
    cut = Cut(record.archive.emptied(), record.end - len(ticks) + shift)
    return Identified(refitted.fit, Hints(guesses=refitted.guesses), cut)


def _contested(ticks: Ticks, trusted: bool, excited: bool, refuted: bool, settings: Settings) -> bool:
    """Whether the costly fit is worth a try. A short record cannot show a pattern in the residuals.

    A single loop gets it too whenever a curve may have come to light.
    """
    dx = settings.plant.states
    if dx * settings.drives > _MOST_PATHS:
        return False
    if dx == 1 and (excited or refuted):
        return True
    return not trusted or ((len(ticks) < _FEW_TICKS or (excited and len(ticks) < RECENT_TICKS)) and dx <= _FEW_OUTPUTS)


def _outputs_win(outputs: OutputFit, states: StateFit, trusted: bool) -> bool:
    complete = np.isfinite(states.fit.innovations[:, 0])
    scored = outputs.scored & complete
    if not states.cut and 4 * complete.sum() < outputs.fit.count:
        return True
    # No effect seen yet does not mean no effect, least of all on an output that the base policy feeds back.
    # The regression keeps that open, for optimism.
    driven = np.count_nonzero(outputs.fit.model.paths, axis=1)
    if not driven.any() or any(one.series.held and not driven[i] for i, one in outputs.entrants.items()):
        return False
    return bool(scored.sum() >= FEWEST_READINGS and outputs.loss(scored) < states.loss(scored, trusted=trusted))
