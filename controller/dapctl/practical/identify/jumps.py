"""Loads that act on an output at once, as when cold water is poured into a bath or a sensor is recalibrated.

The model's load passes through the plant's lags. A fit would bend those lags to explain a jump, so the equations that
span one are left out.
"""

import math

import numpy as np

from dapctl.arrays import Array, Indices
from dapctl.practical.identify.likelihood import MAX_ORDER, Series
from dapctl.practical.identify.search import fit_transfer
from dapctl.practical.identify.transfer import STEP_SPACING, Guess, Transfer

_CLEAR = 5.0
"""Standard deviations by which a jump stands out."""
_FAST = 0.5
"""Behind no pole slower than this, a jump is an ordinary step of the load."""


def fit_with_jumps(series: Series, guess: Guess | None, *, search: bool) -> tuple[Series, Transfer, float]:
    """The series without its jumps, its fit, and the variance that the jumps add to the output in a tick."""
    plain = fit_transfer(series, guess, search=search)
    ticks, sizes = _unexplained(plain, series)
    if not 0 < len(ticks) <= 1 + series.count // STEP_SPACING or np.abs(plain.poles).max(initial=0.0) < _FAST:
        return series, plain, 0.0
    usable = series.usable.copy()
    for t in ticks:
        usable[t : t + MAX_ORDER + 1] = False
    rest = series.only(usable)
    if 2 * rest.count <= series.count:
        return series, plain, 0.0
    return rest, fit_transfer(rest, guess, search=search), float(sizes @ sizes) / series.count


def _unexplained(fit: Transfer, series: Series) -> tuple[Indices, Array]:
    """The ticks and sizes of the lone changes between two like slopes that the inputs did not cause."""
    changes = np.diff(np.where(series.seen, series.x, np.nan), prepend=np.nan, append=np.nan)
    before, after = np.r_[np.nan, changes[:-2]], changes[1:]
    sizes = np.where(series.usable, changes[:-1] - (before + after) / 2, np.nan)
    known = np.abs(sizes[np.isfinite(sizes)])
    spread = max(1.48 * float(np.median(known)) if len(known) else 0.0, math.sqrt(5 * series.floor))
    ticks = np.flatnonzero(np.abs(sizes) > np.maximum(_CLEAR * spread, 3 * np.abs(after - before)))
    # One that comes just as an input's move arrives shows that the input's effect has changed.
    driven = fit.structure.moves(fit.series)[ticks] @ fit.coefficients[fit.structure.order :]
    ticks = ticks[(fit.errors[ticks] / sizes[ticks] > 0.5) & (np.abs(driven / sizes[ticks]) < 0.5)]
    return ticks, sizes[ticks]
