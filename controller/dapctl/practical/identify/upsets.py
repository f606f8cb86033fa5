"""What an output's filter expects of the load: between its steps, and just after one.

An upset may last, or be a single push. To take a push for a lasting load means too much action, so the filter expects
no more to last than the inputs could answer, and take back again.
"""

from dataclasses import replace

import numpy as np

from dapctl.arrays import Array
from dapctl.model import UPSET_OVER_MEAN, Noise
from dapctl.practical.filters import recursion
from dapctl.practical.identify.transfer import Transfer
from dapctl.practical.settings import Settings

_LASTING = 0.07, 0.4, 1.0
"""The least and the most by which a lasting load is expected to change in a tick after a step, in probe sizes;
and the most in all. The least is a step of half a probe every 500 ticks."""
_LEAST_DRIFT = 1e-6
"""The ordinary variance, at least, as a share of that after a step."""
_PUSH = 10.0
"""Ticks of a lasting load that a single push amounts to."""
_NEAR_REST = 0.3
"""Probe sizes."""
_MOST_OVERSHOOT = 100.0
_SLOW = 0.02
"""Radians a tick."""
_SLIGHT = 0.1


def reversible_shares(actions: Array, settings: Settings) -> Array:
    """Below 1 for an input that rests at a limit, as a dose does, and whose usual action is near that."""
    plant = settings.plant
    one_way = np.equal(plant.u_rest, plant.u_min) | np.equal(plant.u_rest, plant.u_max)
    return np.where(one_way, np.clip(((actions - plant.u_rest) / (_NEAR_REST * settings.unit)) ** 2, 0.05, 1.0), 1.0)


def variances(fit: Transfer, b: Array, reversible: Array, reach: Array) -> tuple[Array, Array]:
    """(process, drift, sensor) between load steps, and just after one. `b` are the inputs' coefficients, by lag."""
    quiet, overall = (
        one.variance * np.array([one.ratios.process, one.ratios.drift, 1.0]) for one in (fit, fit.without_steps)
    )
    modes, effects = fit.series.modes, np.abs(b.sum(0))
    overshoot, least = _overshoot(b, modes), _LASTING[0] * effects.max()
    most = _LASTING[1] * (reach * np.maximum(effects, _slow_size(b))).max()
    seen = max(UPSET_OVER_MEAN * overall[1] / (1 + overshoot**2), least**2)
    share = (effects * reversible).max() / effects.max() if most else 1.0
    drift = share**2 * min(seen, most**2 or seen)
    push = max(
        UPSET_OVER_MEAN * (overall[0] - quiet[0]),
        (_PUSH * (1 - share)) ** 2 * seen,
        max(overshoot**2, 1) * (seen - drift) + overshoot**2 * drift,
    )
    if len(modes) > 1 and most:  # The load's modes make a push last, too.
        push = min(push, most**2 / max(abs(sum(modes)), float(_slow_size(np.array(modes)))) ** (2 / (len(modes) - 1)))
    # The filter stays unsure of the load by about (drift · push)^¼, and soon acts on all of that.
    drift = min(drift, (_LASTING[2] / _LASTING[1] * most) ** 4 / push) if push and most else drift
    quiet[1] = max(quiet[1], _LEAST_DRIFT * drift)
    return quiet, np.array([quiet[0] + push, max(drift, quiet[1]), quiet[2]])


def at_other_gains(quiet: Noise, upset: Noise, effects: Array, factors: Array) -> tuple[Noise, Noise]:
    """Where each input's `effects`, (states, inputs), are larger by a factor. The bounds on a load go with them."""
    before, after, drift = effects.max(1), (effects * factors).max(1), np.diag(upset.drift)
    scale = np.divide(after, before, out=np.ones(len(after)), where=before > 0) ** 2
    least, most = np.minimum(drift, (_LASTING[0] * before) ** 2), np.maximum(drift, (_LASTING[1] * before) ** 2)
    ratio = np.divide(np.clip(drift, scale * least, scale * most), drift, out=np.ones(len(drift)), where=drift > 0)
    less = np.minimum(ratio, 1.0)
    return (
        replace(quiet, drift=quiet.drift * less, process=quiet.process * less),
        replace(upset, drift=upset.drift * ratio, process=upset.process * less),
    )


def _slow_size(polynomial: Array) -> Array:
    """Part of the size at a low frequency. A load may last on an output that no input does, as on a motor's current."""
    size: Array = np.abs(np.exp(1j * _SLOW * np.arange(len(polynomial))) @ polynomial)
    return _SLIGHT * size


def _overshoot(b: Array, modes: tuple[float, ...]) -> float:
    """How far the strongest input's step first pushes the equation beyond its lasting push, in multiples of that.

    A load often enters where an input does. Behind a slow zero its step is then mostly a single push, and a filter
    that took that push to last would infer a huge load.
    """
    pushes = max(recursion(np.negative(modes[1:]), b).cumsum(0).T, key=lambda sums: np.abs(sums).max())
    return min(float((pushes / pushes[-1]).max()) - 1, _MOST_OVERSHOOT) if pushes[-1] else 0.0
