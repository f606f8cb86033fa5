"""The one thing known of the plant beforehand: the base policy keeps it stable.

Under feedback, a wrong estimate of the inputs' effect and a phantom unstable mode explain the data equally well, and
fighting the phantom feeds it. So a fit is moved to the likeliest model that is stable under the base policy.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from dapctl.arrays import Array
from dapctl.practical.identify.fit import Fit, base_gain
from dapctl.practical.settings import Settings

_ROUNDS = 8
SUSPECT, DISPROOF = 1.0, 4.0
"""Standard errors to the nearest stable model at which people are warned, and at which the fit is left unstable."""
_INSIDE = 0.5
_MOST_INSIDE = 0.03
"""A pole is put so many of its standard errors inside the unit circle, but no further than this."""


def stable_version(fit: Fit, settings: Settings) -> tuple[Fit, float]:
    """The fit to use, and the evidence against stability in standard errors."""
    dx, lags = settings.plant.states, settings.plant.lags
    # From the last readings to the regressors, under the base policy.
    lift = np.vstack([np.eye(lags * dx), base_gain(fit.scale, settings)])
    slopes, distance = fit.slopes, 0.0
    # With few samples the standard errors are themselves in doubt.
    hasty, wary = np.sqrt(1 + np.array([2, 20]) * len(lift) / fit.count)
    # Without a gain, a real instability cannot wait. With one, a false verdict would topple what the gain holds up.
    bar = DISPROOF * (wary if np.any(settings.plant.gain) else hasty)
    for _ in range(_ROUNDS):
        size, gradient = _slowest_pole(np.vstack([slopes @ lift, np.eye((lags - 1) * dx, lags * dx)]))
        if size <= 1:
            break
        gradient = gradient[:dx] @ lift.T
        direction = (fit.doubts @ gradient[..., None])[..., 0]
        error = np.sqrt((direction * gradient).sum()) + 1e-12
        distance = np.hypot(distance, max(size - 1.001, 0) / error)
        if distance > bar:
            return fit, DISPROOF
        slopes = slopes - (size - 1 + min(_INSIDE * error, _MOST_INSIDE)) / error**2 * direction
    moved = replace(fit, slopes=slopes, constant=fit.constant - (slopes - fit.slopes) @ fit.mean)
    return moved, float(distance / wary)


def _slowest_pole(A: Array) -> tuple[float, Array]:
    """The spectral radius, and its gradient in the entries of A."""
    poles, left, right = linalg.eig(A, left=True)
    k = np.abs(poles).argmax()
    overlap = left[:, k].conj() @ right[:, k] + 1e-12
    return abs(poles[k]), (np.outer(left[:, k].conj(), right[:, k]) / overlap * np.exp(-1j * np.angle(poles[k]))).real
