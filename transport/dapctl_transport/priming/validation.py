"""How well the learner predicts rows that it has not seen."""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array
from dapctl.config import Config
from dapctl.loop.learner import run_job
from dapctl.practical.forecast import forecasts
from dapctl.practical.screening import resolution
from dapctl.profiles import make_engine
from dapctl_transport.gaps import latest, window_starts

HELD_BACK = 0.25
_HORIZON = 10
_LEAST_WINDOWS = 4
_MOST_TICKS = 20_000
_LEAD_IN = 256
"""Rows before the held-back ones, on which the estimator finds the state."""


@dataclass(frozen=True)
class Validation:
    """Errors are mean absolute ones, indexed [one tick ahead or `horizon` ticks ahead, state]."""

    ticks: int
    horizon: int
    lags: int
    """How far back the model looks."""
    no_change: Array
    errors: Array
    driven: bool
    """Some input moves in these ticks."""
    coarse: bool
    """Every error is within the rounding of its sensor."""

    @property
    def score(self) -> float:
        """The error as a share of that of "no change": the geometric mean over the states and both horizons."""
        moving = self.no_change > 0
        shares = np.clip(self.errors[moving] / self.no_change[moving], 1e-3, 1e6)
        return float(np.exp(np.log(shares).mean())) if moving.any() else 1.0


def validate(config: Config, xs: Array, us: Array, ds: Array) -> Validation | None:
    """Learn from the first ticks and predict the last. None if the log is too short for that."""
    ticks = np.flatnonzero(np.isfinite(us[:, 0]))
    held = int(HELD_BACK * len(ticks))
    split = ticks[-held] if held else len(xs)
    engine = make_engine(config)
    engine.prime(xs[:split], us[:split], ds[:split])
    engine.conclude(run_job(engine.job()))
    if (model := engine.model()) is None:
        return None
    past, tested = model.lags, us[split : split + _MOST_TICKS]
    if (usable := len(window_starts(tested, past + 1))) < _LEAST_WINDOWS:
        return None

    horizon = next(h for h in range(_HORIZON, 0, -1) if 2 * len(window_starts(tested, past + h)) >= usable)
    rows = slice(max(split - _LEAD_IN, 0), split + _MOST_TICKS)
    now = split + past - 1 + window_starts(tested, past + horizon)
    predicted = forecasts(model, xs[rows], np.hstack([us, ds])[rows], horizon)[[0, -1]][:, now - rows.start]
    truth = np.array([xs[now + 1], xs[now + horizon]])
    misses = np.abs([latest(xs)[now] - truth, predicted - truth])
    compared = np.isfinite(misses).all(0)  # A slow sensor has no reading at most ticks.
    if not np.all(np.any(compared, axis=1)):
        return None
    no_change, errors = misses.mean(2, where=compared)
    driven = np.any(np.nanmax(tested, 0) > np.nanmin(tested, 0))
    coarse = np.all(errors < [resolution(x) / 2 for x in xs.T])
    return Validation(held, horizon, past, no_change, errors, bool(driven), bool(coarse))
