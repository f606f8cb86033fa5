"""Notices a model that is slightly but steadily wrong, which no single tick shows."""

import numpy as np

from dapctl.arrays import Tree
from dapctl.practical.identify.change import residuals_of
from dapctl.practical.identify.history import Ticks

BLOCK = 128
_FADING = 0.8


class BiasWatch:
    """Tests, block by block, whether the regressors explain the residuals. It only calls for a closer look."""

    def __init__(self, plan: Tree) -> None:
        self._plan, self._gauge, self._exposure = plan, plan["gauge"], plan["exposure"]
        self._bound, self._samples, self._lags = plan["noise_bound"], plan["samples"], plan["lags"]
        size = 1 + len(self._exposure) + len(self._gauge)
        self.moments = np.zeros((size, size))

    def suspects(self, ticks: Ticks) -> bool:
        rows, dx = ticks.transitions(self._lags)[0], len(self._gauge)
        z, w = np.roll(rows[:, :-dx], -1, axis=1), residuals_of(self._plan, rows)
        table = np.c_[rows[:, 0] / np.sqrt(self._samples), z @ self._exposure.T, w]
        table *= (self._bound / np.maximum(np.linalg.norm(w, axis=1), self._bound))[:, None]
        self.moments = _FADING * self.moments + table.T @ table
        # The scores scatter by the noise, less so as faded blocks fill the sum, and by the model's own error.
        G, scores = self.moments[:-dx, :-dx], self.moments[:-dx, -dx:]
        filled = (1 - _FADING) * G[0, 0] * self._samples / BLOCK
        spread = G * (2 - filled) / (1 + _FADING) + G @ G + 1e-9 * np.eye(len(G))
        explained, freedom = (scores * np.linalg.solve(spread, scores)).sum(), scores.size
        load = (scores[0] ** 2).sum() / spread[0, 0]
        return bool(explained > 1.3 * freedom + 6 * np.sqrt(freedom) + 15 or load > dx + 4 * np.sqrt(dx) + 18)
