"""How far off a least-squares fit may be, when what it leaves over is not white noise.

The residuals are taken for white noise, plus noise and a random walk that have passed through the plant's lag. Their
cosine transform then has nearly independent terms. The three sizes are not known, and a fit to one step hides most of a
drift. So every mixture counts, by its restricted likelihood (Patterson and Thompson, 1971).
"""

from itertools import product

import numpy as np
from scipy.fft import dct
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax, stdtr

from dapctl.arrays import Array
from dapctl.linear.interval import LEVEL

_WAVES = 48
"""The slowest terms of the transform, beyond those that the fit uses up. Faster ones say nothing about levels."""
_RATIOS = np.array(list(product([0.0, *np.logspace(0, 6, 7)], np.logspace(-1, 8, 19))))
"""The power of the lagged noise and of the drift in the slowest wave, over that of the white noise."""
_USUAL_DRIFT = 0.1
"""As a share of the readings' range. A drift far beyond it is less likely than a flaw of the fit."""
_RIDGE = 1e-10


class Doubt:
    def __init__(self, residuals: Array, slopes: Array, lag: float) -> None:
        """`slopes` are those of the fitted values in each parameter, and `lag` is in rows. The readings' range is 1."""
        rows, size = slopes.shape
        self._norms = np.linalg.norm(slopes, axis=0) + 1e-12
        self._slopes = dct(slopes / self._norms, axis=0, norm="ortho")
        waves = np.maximum(np.arange(rows), 0.5)
        passed = (1 + (np.pi * lag / rows) ** 2) / (1 + (np.pi * waves * lag / rows) ** 2)
        self._spectra = 1 + _RATIOS @ [passed, passed / waves**2]

        used = min(rows, _WAVES + size)
        weights, J, e = 1 / self._spectra[:, :used], self._slopes[:used], dct(residuals, norm="ortho")[:used]
        information = (J.T * weights[:, None]) @ J
        information += _RIDGE * weights.min(1)[:, None, None] * np.eye(size)
        left = e - np.linalg.solve(information, ((weights * e) @ J)[..., None])[..., 0] @ J.T
        self._freedom = used - size
        self._variances = ((weights * left**2).sum(1) + 1e-16) / self._freedom
        drifts = np.pi * np.sqrt(self._variances * _RATIOS[:, 1] / rows)
        odds = (np.log(weights).sum(1) - (drifts / _USUAL_DRIFT) ** 2) / 2
        self.loss = -float(logsumexp(odds - used * np.log(self._variances * self._freedom) / 2)) / used
        """The negative log likelihood of a wave, up to a constant."""
        self._shares = softmax(odds - (np.linalg.slogdet(information)[1] + self._freedom * np.log(self._variances)) / 2)

    def half_width(self, parameter: int) -> float:
        """Of its 95% interval."""
        J = self._slopes
        influence = J @ np.linalg.inv(J.T @ J + _RIDGE * np.eye(J.shape[1]))[parameter] / self._norms[parameter]
        errors = np.sqrt(self._variances * (self._spectra @ influence**2)) + 1e-12

        def excess(width: float) -> float:
            return float(2 * self._shares @ stdtr(self._freedom, width / errors) - 1 - LEVEL)

        return float(brentq(excess, errors.min(), 20 * errors.max()))
