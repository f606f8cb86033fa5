"""How wrong the model may be, as a relative error ℓ(ω) of the inputs' effect. The loop bears it if |T| ℓ < 1."""

import numpy as np

from dapctl.arrays import Array, Spectrum
from dapctl.model import Model

_LATER = 0.4, 2.0
"""Every design bears a dead time that is longer by this share, and by so many ticks at least."""
_DAMPED = 1.25
"""It is to do more than just stay stable there."""
_ROLL_OFF = 8.0
"""A delay errs by 2 at most. But feedback at frequencies whose phase is lost only rings, so ℓ goes on rising."""
_STANDARD_ERRORS = 2.0
_DRAWS = 4
_MOST_AT_REST = 0.75
"""Integral action makes |T| = 1 at rest, where any error short of a wrong sign does no harm."""


def relative_error(model: Model, deviations: Array, rival: Model | None, gap: int, frequencies: Array) -> Array:
    """The largest of: a longer dead time; the fit's own standard errors; the distance to a `rival` of any shape.

    A `gap` between readings adds half of itself to the dead time.
    """
    dead_time = float(model.dead_times[:, : model.inputs].max())
    # Where the readings are the state, no dead time can hide.
    later = max(_LATER[0] * dead_time, 0.0 if model.exact else _LATER[1]) + gap / 2
    by_delay = np.minimum(_DAMPED * frequencies * later, _ROLL_OFF)

    most = np.maximum(_MOST_AT_REST, frequencies * (dead_time + later))
    relative: Array = np.maximum(by_delay, np.minimum(_measured(model, deviations, rival, frequencies), most))
    return relative


def _measured(model: Model, deviations: Array, rival: Model | None, frequencies: Array) -> Array:
    plant, draws = _response(model, model.coefficients, frequencies), deviations[:_DRAWS]
    slopes = [(_response(model, model.coefficients + 1e-3 * draw, frequencies) - plant) / 1e-3 for draw in draws]
    error = _STANDARD_ERRORS * np.sqrt(np.mean([_size(slope) ** 2 for slope in slopes], axis=0))
    if rival:
        error = np.maximum(error, _size(_response(rival, rival.coefficients, frequencies) - plant))
    relative: Array = error / (_size(plant) + 1e-100)
    return relative


def _response(model: Model, coefficients: Array, frequencies: Array) -> Spectrum:
    dx = model.states
    a, b = np.hsplit(coefficients, [len(model.a) * dx])
    delays = np.exp(-1j * np.outer(frequencies, 1 + np.arange(model.lags)))
    own = np.tensordot(delays[:, : len(model.a)], a.reshape(dx, -1, dx), (1, 1))
    driven = np.tensordot(delays[:, : len(model.b)], b.reshape(dx, -1, model.drives)[..., : model.inputs], (1, 1))
    return driven / (1 - own) if dx == 1 else np.linalg.solve(np.eye(dx) - own, driven)


def _size(response: Spectrum) -> Array:
    size: Array = np.linalg.norm(response, axis=(1, 2))
    return size
