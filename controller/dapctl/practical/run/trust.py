"""Whether a young model has led the plant away from where the base policy would have kept it.

A short test signal shows the start of each response, but integral action relies on its end. Where that has the wrong
sign, as after an inverse response or beside a slow path that was missed, the model blames a load that grows as fast as
the inputs move. No record of that can prove it wrong. Going back to the base policy and testing for longer can.
"""

import numpy as np

from dapctl.arrays import Array, Mask
from dapctl.practical.history import RECENT_TICKS, History, Ticks
from dapctl.practical.run.pilot import Pilot
from dapctl.practical.settings import Settings

_BLOCK = 16
"""Ticks over which signals are averaged."""
_NEAR = 1.5
"""Probe sizes from the base policy within which the test signal has been."""
_PATIENCE = 32
"""Ticks beyond the dead time that a departure is given to take effect."""
_GROWTH = 2.0
_RECOVERY = 0.95
"""Errors that shrink by this factor in a block are on their way back."""
_LEAST_BENEFIT = 2.5
_LONGEST_RESPONSE = 128
_BOUNDLESS = 1e9


def misleads(history: History, pilot: Pilot, settings: Settings) -> bool:
    """The inputs have left the base policy, the errors have since doubled and stay so, and the model blames a load.

    Even by the model, going back would not make the errors much larger. So there is little to lose by it.
    """
    if history.end % _BLOCK or not _BLOCK <= history.age < RECENT_TICKS:
        return False
    with np.errstate(over="ignore", invalid="ignore"):  # A reading may be wild.
        if np.abs(_blocks(history.since(history.end - _BLOCK), settings)[2]).max() <= _NEAR:
            return False
        return _led_away(history.since(history.end - history.age // _BLOCK * _BLOCK), pilot, settings)


def _blocks(ticks: Ticks, settings: Settings) -> tuple[Array, Array, Array]:
    """The mean readings and setpoints of each block, and its mean departure from the base policy in probe sizes."""
    plant = settings.plant
    x, setpoints, applied = map(_block_means, (ticks.x, ticks.setpoint, ticks.applied))
    errors = np.nan_to_num(x - np.clip(setpoints, plant.x_min, plant.x_max))
    base = np.clip(plant.u_rest + errors @ np.transpose(plant.gain), plant.u_min, plant.u_max)
    return x, setpoints, (applied - base) / settings.unit


def _led_away(ticks: Ticks, pilot: Pilot, settings: Settings) -> bool:
    model, (x, setpoints, departures) = pilot.policy.model, _blocks(ticks, settings)
    near = np.flatnonzero(np.abs(departures).max(1) <= _NEAR)
    if not len(near) or (away := _BLOCK * (len(x) - 1 - int(near[-1]))) <= _PATIENCE + model.dead_times.max():
        return False

    scale, W = model.scale[: model.states], pilot.policy.gains[-1].W[: model.states, : model.states]

    def sizes(errors: Array) -> Array:
        scaled = np.nan_to_num(errors / scale)
        norms: Array = np.sqrt(np.abs((scaled @ W * scaled).sum(-1)))
        return norms

    setpoint = ticks.setpoint[-1]
    start, before, now = sizes(x[[near[-1], -2, -1]] - setpoint)
    errors = sizes(x - setpoints)
    usual = np.sqrt(np.mean(errors[near] ** 2))
    asked = sizes(setpoints[near[-1] :] - setpoint).max()
    if now <= max(_GROWTH * max(start, usual, asked), _RECOVERY * before):
        return False
    if _proven(departures, errors <= _GROWTH * usual):
        return False
    effect = scale * (_response(pilot, settings, away + model.lags + _PATIENCE) @ departures[-1])
    return bool(now / 2 < sizes(x[-1] - setpoint - effect) < _LEAST_BENEFIT * now)


def _proven(departures: Array, calm: Mask) -> bool:
    """Whether departures about as large as the last have kept the errors small before. Then this is an overload."""
    lasting = calm[:-2] & calm[1:-1] & calm[2:]
    held = np.median([departures[:-2], departures[1:-1], departures[2:]], axis=0)[lasting]
    low, high = held.min(0, initial=0.0) - _NEAR, held.max(0, initial=0.0) + _NEAR
    return bool(((low <= departures[-1]) & (departures[-1] <= high)).all())


def _block_means(signals: Array) -> Array:
    """NaN where a block has no reading."""
    blocks = signals.reshape(-1, _BLOCK, signals.shape[1])
    counts = np.isfinite(blocks).sum(1)
    return np.where(counts, np.nansum(blocks, 1) / np.maximum(counts, 1), np.nan)


def _response(pilot: Pilot, settings: Settings, ticks: int) -> Array:
    """Of the outputs, so many ticks after a step of each input on top of the base policy. It is in scaled units."""
    dynamics, model = pilot.dynamics, pilot.policy.model
    outputs = np.eye(model.states, len(dynamics.A))
    gain = settings.base_gain(model.scale[: model.states])[: model.inputs]
    A = dynamics.A + dynamics.B @ gain @ outputs
    state = np.zeros_like(dynamics.B)
    for _ in range(min(ticks, model.lags + _LONGEST_RESPONSE)):
        state = A @ state + dynamics.B
        if np.abs(state).max() > _BOUNDLESS:
            break
    return state[: model.states]
