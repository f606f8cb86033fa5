"""How many lags the model uses: the configured number, or more where the data clearly call for them.

A model that is too short leaves a pattern in its residuals. Under feedback that pattern biases the fitted effect of
the inputs, which can be worse than no control at all.
"""

import numpy as np

from dapctl.practical.identify.fit import centred_rows, column_scales
from dapctl.practical.identify.history import Archive
from dapctl.practical.settings import Settings

_LEAST_GAIN = 0.05
"""More lags must shrink the volume of the residuals' covariance by this share, however many samples show it."""


def best_lags(data: Archive, settings: Settings) -> int:
    """By a penalised likelihood. `data` has the columns of the deepest model."""
    plant = settings.plant
    dx, width = plant.states, plant.states + plant.inputs
    options = [L for L in range(plant.lags, settings.depth + 1) if data.count > L * width + 2 * dx + 8]
    if len(options) < 2:
        return plant.lags

    def score(L: int) -> float:
        deeper = settings.with_lags(L)
        part = Archive(data.rows[:, settings.columns(L)], data.count)
        table = centred_rows(part.rows)[1] / column_scales(part, deeper)
        # A floor under the residuals keeps noise-free data from calling for more lags.
        floor = np.sqrt(data.count) * np.repeat([1e-6, 1e-4], [L * width, dx])
        root = np.linalg.qr(np.vstack([table, np.diag(floor)]), mode="r")
        freedom = data.count - L * width - np.arange(dx)
        volume = np.log(np.diag(root)[-dx:] ** 2 / freedom).sum()
        return float(volume + L * max((dx * width + 6 * np.sqrt(dx * width) + 6) / data.count, _LEAST_GAIN))

    return min(options, key=score)
