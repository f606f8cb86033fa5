"""What the user has said of the signs of the inputs' effects."""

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


def _contradicted(model: Model, plant: PlantConfig) -> Mask:
    rate = np.log(max(float(model.poles.max()), 1e-3))
    ticks = len(model.b) + int(min(5 / max(abs(rate), 1e-9), _LONGEST))
    ends = model.step_responses(ticks)[-1, :, : model.inputs] / model.scale[: model.states, None]
    wrong: Mask = ends * plant.effect < -_SLIGHT * np.abs(ends).max(0)
    return wrong
