"""How the plant departs from its linear model, as an engineer reads it: curves, play, and dynamics that vary."""

import math
from dataclasses import dataclass, field

import numpy as np

from dapctl.arrays import Array
from dapctl.config.plant import PlantConfig
from dapctl.config.signals import Signal
from dapctl.model import Model
from dapctl.nonlinear.characteriser import Characteriser
from dapctl.nonlinear.curve import MATTERS, Curve
from dapctl.nonlinear.variation import DELAY, GAIN, SPEED, Variation

_DEAD = 0.3
"""Of the median slope of an input's curve."""


@dataclass(frozen=True, eq=False)
class Characteristic:
    """The curve of an input or of an output, over the range that has been seen."""

    signal: Signal
    is_input: bool
    values: Array
    linear: Array
    """What each value amounts to in the linear model. The two are equal at the operating point."""
    gains: Array
    """The plant's gain between each value and the next, over that at the operating point."""
    dead_zones: tuple[tuple[float, float], ...]
    """Ranges in which an input does next to nothing."""


@dataclass(frozen=True)
class Play:
    """Of an actuator, in its own unit. What has not been found is 0, or None for `rate`."""

    input: Signal
    band: float
    """How far the command must leave the stem before that moves."""
    slip: float
    """How far the stem then jumps. A band with no slip is backlash, and one with a slip is stiction."""
    step: float
    rate: float | None
    """Its largest move in a second, or in a tick if there is no period."""


@dataclass(frozen=True, eq=False)
class Varying:
    """How the response to an input varies `along` a signal. A table is None if it does not vary."""

    input: Signal
    along: Signal | None
    values: Array = field(default_factory=lambda: np.zeros(0))
    """Of that signal, over the range that has been seen."""
    gains: Array | None = None
    """Over that at the operating point."""
    lags: Array | None = None
    dead_times: Array | None = None
    """Both in seconds, or in ticks if there is no period."""
    rising_speed: float = 1.0
    """How many times faster the plant follows a rise of the input than a fall."""


def characteristics(characteriser: Characteriser, plant: PlantConfig) -> tuple[Characteristic, ...]:
    curves = zip((*characteriser.curves, *(one.curve for one in characteriser.drives)), _signals(plant), strict=False)
    return tuple(
        Characteristic(signal, True, curve.raw, curve.straight, curve.slopes, _dead_zones(curve))
        if k >= plant.states
        else Characteristic(signal, False, curve.raw, curve.straight, 1 / curve.slopes, ())
        for k, (curve, signal) in enumerate(curves)
        if curve and curve.bend > MATTERS  # A straight one only gives the shape of its sensor's noise.
    )


def play_of(characteriser: Characteriser, plant: PlantConfig) -> tuple[Play, ...]:
    return tuple(
        Play(signal, stem.band, stem.jump, stem.step, stem.rate / (plant.period or 1) if stem.rate < math.inf else None)
        for drive, signal in zip(characteriser.drives, plant.u_signals, strict=True)
        if (stem := drive.stem)
    )


def varying(characteriser: Characteriser, model: Model, plant: PlantConfig) -> tuple[Varying, ...]:
    return tuple(
        _varying(drive.variation, min(model.dead_times[model.paths[:, j], j], default=0), plant.u_signals[j], plant)
        for j, drive in enumerate(characteriser.drives)
        if drive.variation
    )


def _varying(variation: Variation, dead_time: int, signal: Signal, plant: PlantConfig) -> Varying:
    tables, period, rising = variation.tables, plant.period or 1.0, math.exp(2 * variation.asymmetry)
    if not tables.any():
        return Varying(signal, None, rising_speed=rising)
    return Varying(
        signal,
        _signals(plant)[variation.signal],
        variation.knots,
        np.exp(tables[GAIN]) if tables[GAIN].any() else None,
        period * variation.lag / np.exp(tables[SPEED]) if tables[SPEED].any() else None,
        period * np.maximum(dead_time + tables[DELAY], 0.0) if tables[DELAY].any() else None,
        rising,
    )


def _dead_zones(curve: Curve) -> tuple[tuple[float, float], ...]:
    """Each is as wide as the travel that is lost in it and in the pieces beside it."""
    slopes, widths, zones = curve.slopes, np.diff(curve.raw), []
    dead = slopes < _DEAD * np.median(slopes)
    for first, end in np.flatnonzero(np.diff(dead, prepend=False, append=False)).reshape(-1, 2).tolist():
        before = widths[first - 1] * max(1 - slopes[first - 1] / slopes[first - 2], 0) if first > 1 else 0.0
        after = widths[end] * max(1 - slopes[end] / slopes[end + 1], 0) if end + 1 < len(slopes) else 0.0
        # A curve that flattens by degrees, as an equal percentage does, has no such zone.
        if slopes[max(first - 2, 0) : end + 2].max() * _DEAD > np.median(slopes[first:end]):
            zones.append((float(curve.raw[first] - before), float(curve.raw[end] + after)))
    return tuple(zones)


def _signals(plant: PlantConfig) -> tuple[Signal, ...]:
    return plant.x_signals + plant.u_signals + plant.d_signals
