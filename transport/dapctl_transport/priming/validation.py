"""How well the learner predicts rows that it has not seen, and with how many lags it does so best."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dapctl.arrays import Array
from dapctl.config import Config
from dapctl.config.plant import MAX_REGRESSORS
from dapctl.loop.engine import Engine
from dapctl.loop.learner import run_job
from dapctl.model import Model
from dapctl_transport.priming.windows import window_starts

HELD_BACK = 0.25
_LAGS = (1, 2, 3, 4, 6, 8)
_HORIZON = 10
_RELATIVE_GAIN, _ABSOLUTE_GAIN = 0.05, 0.01
"""More lags must cut the score by both of these: each one slows learning and re-solves."""
_LEAST_WINDOWS = 4
_MOST_WINDOWS = 5000
_ROWS_PER_COEFFICIENT = 2


@dataclass(frozen=True)
class Validation:
    """Errors are mean absolute ones, indexed [one tick ahead or `horizon` ticks ahead, state]."""

    ticks: int
    horizon: int
    lags: int
    """Of the model that the configuration leads to."""
    no_change: Array
    errors: dict[int, Array]
    """By lags."""

    def score(self, lags: int) -> float:
        """The error as a share of that of "no change": the geometric mean over the states and both horizons."""
        moving = self.no_change > 0
        shares = np.clip(self.errors[lags][moving] / self.no_change[moving], 1e-3, 1e6)
        return float(np.exp(np.log(shares).mean())) if moving.any() else 1.0

    @property
    def suggested_lags(self) -> int:
        best = min(map(self.score, self.errors))
        return min(
            lags for lags in self.errors if self.score(lags) - best <= max(_RELATIVE_GAIN * best, _ABSOLUTE_GAIN)
        )


def validate(config: Config, xs: Array, us: Array) -> Validation | None:
    """Learn from the first ticks and predict the last. None if the log is too short for that."""
    plant = config.plant
    ticks = np.flatnonzero(np.isfinite(xs[:, 0]))
    held = int(HELD_BACK * len(ticks))
    split = ticks[-held] if held else len(xs)

    def testable(lags: int) -> bool:
        return len(window_starts(xs[split:], lags + 1, _LEAST_WINDOWS)) == _LEAST_WINDOWS

    def learned(lags: int, rows_per_coefficient: int) -> Model | None:
        size = lags * (plant.states + plant.inputs)
        needed = size * rows_per_coefficient
        if size > MAX_REGRESSORS or len(window_starts(xs[:split], lags + 1, needed)) < needed:
            return None
        engine = Engine(config.model_copy(update={"plant": plant.model_copy(update={"lags": lags})}))
        engine.prime(xs[:split], us[:split])
        engine.conclude(run_job(engine.job()))
        model = engine.model()
        return model if model and testable(model.lags) else None

    if (own := learned(plant.lags, 1)) is None:
        return None
    # A learner may take more lags than it is told to, so the models go by the number that they really use.
    models = {own.lags: own}
    for lags in _LAGS if config.learning.profile == "practical" else ():
        if lags != plant.lags and lags not in models and (model := learned(lags, _ROWS_PER_COEFFICIENT)):
            models.setdefault(model.lags, model)

    # Every model predicts the same rows, from the same past.
    past = max(models)
    usable = len(window_starts(xs[split:], past + 1, len(xs)))
    horizons = range(_HORIZON, 0, -1)
    horizon = next(h for h in horizons if 2 * len(window_starts(xs[split:], past + h, len(xs))) >= usable)
    now = split + past - 1 + window_starts(xs[split:], past + horizon, _MOST_WINDOWS)
    truth = np.array([xs[now + 1], xs[now + horizon]])
    errors = {lags: np.abs(_forecast(models[lags], xs, us, now, horizon) - truth).mean(1) for lags in sorted(models)}
    return Validation(held, horizon, own.lags, np.abs(xs[now] - truth).mean(1), errors)


def _forecast(model: Model, xs: Array, us: Array, now: NDArray[np.intp], horizon: int) -> Array:
    """The states one tick and `horizon` ticks after each row in `now`, from the recorded actions alone."""
    states = [xs[now - lag] for lag in reversed(range(model.lags))]
    for ahead in range(horizon):
        actions = [us[now + ahead - lag] for lag in range(model.lags)]
        states.append(np.hstack([*states[::-1][: model.lags], *actions, np.ones((len(now), 1))]) @ model.theta.T)
    return np.array([states[model.lags], states[-1]])
