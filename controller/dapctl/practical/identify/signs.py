"""The signs of the inputs' effects: what the user has said of them, and whether two models agree."""

import numpy as np

from dapctl.arrays import Mask
from dapctl.config.plant import PlantConfig
from dapctl.model import Model
from dapctl.practical.identify.fit import Fit

_SLIGHT = 0.05
"""Of an input's largest effect."""
_LONGEST = 512


def with_known_signs(fit: Fit, plant: PlantConfig) -> Fit | None:
    """The fit without the paths that end on the wrong side. None if that leaves one of their inputs no effect."""
    if not np.any(plant.effect) or not (wrong := _contradicted(fit.model, plant)).any():
        return fit
    model, kept = fit.model, np.ones(fit.model.b.shape)
    kept[..., : model.inputs] = ~wrong
    mended = fit.with_coefficients(np.hstack([*model.a, *(model.b * kept)]))
    sound = mended.model.paths[:, wrong.any(0)].any(0).all() and not _contradicted(mended.model, plant).any()
    return mended if sound else None


def opposed(former: Model, model: Model, *, below: float = np.inf) -> Mask:
    """The inputs whose effect is the other way, and `below` so many times its former size."""
    ticks, scale = former.reaction, former.scale[: former.states, None]
    before, now = (one.step_responses(ticks)[..., : one.inputs] / scale for one in (former, model))
    turned: Mask = ((now * before).sum((0, 1)) < 0) & ((now**2).sum((0, 1)) / below**2 < (before**2).sum((0, 1)))
    return turned


def _contradicted(model: Model, plant: PlantConfig) -> Mask:
    rate = np.log(max(float(model.poles.max()), 1e-3))
    ticks = len(model.b) + int(min(5 / max(abs(rate), 1e-9), _LONGEST))
    ends = model.step_responses(ticks)[-1, :, : model.inputs] / model.scale[: model.states, None]
    wrong: Mask = ends * plant.effect < -_SLIGHT * np.abs(ends).max(0)
    return wrong
