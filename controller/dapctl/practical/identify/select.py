"""From a history to a model: the fits compete, and the one that describes the readings most briefly wins."""

from dataclasses import dataclass, replace

import numpy as np

from dapctl.model import Model
from dapctl.practical.history import RECENT_TICKS, Cut, Record, Ticks
from dapctl.practical.identify.fit import Fit
from dapctl.practical.identify.hints import Hints
from dapctl.practical.identify.likelihood import LAGS
from dapctl.practical.identify.outputs import FEWEST_READINGS, OutputFit, fit_outputs
from dapctl.practical.identify.shift import find_shift
from dapctl.practical.identify.states import StateFit, fit_states
from dapctl.practical.settings import Settings

_MOST_PATHS = 64
"""With more pairs of an input and an output, transfer functions are fitted only where the regression cannot be."""
_SEARCH_GROWTH = 1.25, 1.6
"""All structures are tried when the ticks have grown by this factor, early on and later, or by `_SEARCH_TICKS`."""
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
    states = fit_states(record, ticks, None if by_outputs else last, hints.retention < 1, suspect is None, settings)
    outputs, age = None, record.end - record.epoch
    hints = replace(hints, retention=states.retention if states else 1.0)
    trusted = states is not None and states.adequate(ticks)
    excitation = _excitation(ticks)
    excited = not hints.excitation or any(
        now > _EXCITATION_GROWTH * then for now, then in zip(excitation, hints.excitation, strict=False)
    )
    if states is None or by_outputs or _contested(ticks, trusted, excited, settings):
        search = excited or age >= min(_SEARCH_GROWTH[age > _EARLY] * hints.searched, hints.searched + _SEARCH_TICKS)
        if outputs := fit_outputs(ticks, hints.guesses, settings, search=search):
            hints = replace(hints, guesses=outputs.guesses)
            hints = replace(hints, searched=age, excitation=excitation) if search else hints
    if (
        by_outputs
        and outputs
        and suspect is not None
        and (changed := _after_shift(outputs, record, ticks, suspect, settings))
    ):
        return changed
    if outputs and (states is None or _outputs_win(outputs, states, trusted)):
        return Identified(outputs.fit, hints, None)
    if states is None:
        return None
    return Identified(states.fit, Hints(hints.retention) if states.cut else hints, states.cut)


def _excitation(ticks: Ticks) -> tuple[float, ...]:
    """One large swing can show more of the plant than all the ticks before it."""
    columns = (column[np.isfinite(column)] for column in (*ticks.readings.T, *ticks.applied.T))
    return tuple(float(len(column) and len(column) * column.var()) for column in columns)


def _after_shift(
    outputs: OutputFit, record: Record, ticks: Ticks, suspect: int, settings: Settings
) -> Identified | None:
    """If a transfer function has changed, the fit to the ticks since."""
    rates, longest = np.r_[settings.plant.u_rate / settings.unit, [np.inf] * ticks.d.shape[1]], len(record.recent)
    found = (find_shift(one, longest, suspect, rates) for one in outputs.entrants.values())
    shifts = list(filter(None, found))
    if not shifts:
        return None
    shift = max(shifts)
    later = Ticks(ticks.table[max(shift - LAGS, 0) :].copy(), ticks.plant)
    later.x[: min(shift, LAGS)] = np.nan
    if (refitted := fit_outputs(later, None, settings, search=True)) is None:
        return None
    cut = Cut(record.archive.emptied(), record.end - len(ticks) + shift)
    return Identified(refitted.fit, Hints(guesses=refitted.guesses), cut)


def _contested(ticks: Ticks, trusted: bool, excited: bool, settings: Settings) -> bool:
    """Whether the costly fit is worth a try. A short record cannot show a pattern in the residuals."""
    dx = settings.plant.states
    if dx * settings.drives > _MOST_PATHS:
        return False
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
