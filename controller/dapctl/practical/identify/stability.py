"""The one thing known of the plant beforehand: the base policy keeps it stable.

Under feedback, a wrong estimate of the inputs' effect and a phantom unstable mode explain the data equally well, and
fighting the phantom feeds it. So a fit is moved to the likeliest model that is stable under the base policy.
"""

import numpy as np
from scipy import linalg

from dapctl.arrays import Array
from dapctl.practical.identify.fit import Fit
from dapctl.practical.settings import Settings

_ROUNDS = 8
_DISPROOF = 4.0
"""Standard errors to the nearest stable model at which the fit is left unstable."""
_SLOWEST = 1 - 1e-4
_MILD = 1.02, 1.002
"""Poles that pass for an integrator, without a gain and with one. Beyond a limit of the input an unstable model has no
way back, so it would keep the plant far from its setpoint for fear of a pole that a change or a curve has made up."""
_INSIDE = 0.5
_MOST_INSIDE = 0.03
"""A pole is put so many of its standard errors inside the unit circle, but no further than this."""


def stable_version(fit: Fit, settings: Settings, *, insist: bool = False) -> tuple[Fit, bool]:
    """The fit to use, and whether the data refute that the base policy keeps the plant stable.

    A refuted fit is left as it is, unless it is only mildly unstable or the caller `insist`s.
    """
    model, has_gain = fit.model, settings.plant.has_gain
    dx, lags = model.states, model.lags if has_gain else len(model.a)
    # From the last readings to the regressors, under the base policy.
    answers = np.kron(np.eye(len(model.b), lags), settings.base_gain(model.scale[:dx]))
    lift = np.vstack([np.eye(len(model.a) * dx, lags * dx), answers])
    coefficients, distance = model.coefficients, 0.0
    # With few samples the standard errors are themselves in doubt. Without a gain, a real instability cannot wait;
    # with one, a false verdict would topple what the gain holds up.
    size = np.count_nonzero(coefficients) / dx
    bar = _DISPROOF * np.sqrt(1 + (20 if has_gain or not model.exact else 2) * size / fit.count)
    for _ in range(_ROUNDS + dx):
        radius, gradient = _slowest_pole(np.vstack([coefficients @ lift, np.eye((lags - 1) * dx, lags * dx)]))
        if radius <= 1:
            break
        gradient = gradient[:dx] @ lift.T
        direction = (fit.posterior @ gradient[..., None])[..., 0]
        error = np.sqrt(max((direction * gradient).sum(), 0.0)) + 1e-12
        distance = np.hypot(distance, max(radius - 1.001, 0) / error)
        if distance > bar and not insist:
            return _damped(fit, _MILD[has_gain]), True
        coefficients = coefficients - (radius - 1 + min(_INSIDE * error, _MOST_INSIDE)) / error**2 * direction
    return _damped(fit.with_coefficients(coefficients), np.inf if insist and not has_gain else _MILD[has_gain]), False


def _damped(fit: Fit, most: float) -> Fit:
    """With poles drawn inside the unit circle: those up to the `most`, and those of each output that nothing drives."""
    model = fit.model
    a, alone = model.a.copy(), ~model.paths.any(1)
    if model.exact:
        radii = np.full(model.states, model.poles.max() * (model.poles.max() < most))
    else:
        radii = np.array([np.abs(np.roots([1.0, *-a[:, i, i]])).max(initial=0.0) for i in range(model.states)])
        radii *= alone | (radii < most)
    if radii.max() <= _SLOWEST:
        return fit
    shrink = (_SLOWEST / np.maximum(radii, _SLOWEST))[:, None]
    a *= shrink ** np.arange(1, len(a) + 1)[:, None, None]
    # The zeros move with the poles. One that was left outside would turn the sign of the steady gain.
    b = model.b * shrink ** np.maximum(np.arange(len(model.b))[:, None, None] - model.dead_times, 0)
    return fit.with_coefficients(np.hstack([*a, *b]))


def _slowest_pole(A: Array) -> tuple[float, Array]:
    """The spectral radius, and its gradient in the entries of A."""
    poles, left, right = linalg.eig(A, left=True)
    k = np.abs(poles).argmax()
    overlap = left[:, k].conj() @ right[:, k] + 1e-12
    return abs(poles[k]), (np.outer(left[:, k].conj(), right[:, k]) / overlap * np.exp(-1j * np.angle(poles[k]))).real
