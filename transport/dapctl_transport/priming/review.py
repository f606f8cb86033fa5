"""The learner's model beside the curves: where they disagree, and what to report of the two."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dapctl.arrays import Array
from dapctl.linear import Interval, LinearModel, Pair
from dapctl.practical.filters import filled
from dapctl.practical.screening import screened
from dapctl_transport.priming.curve import Curve
from dapctl_transport.priming.logs import Recording
from dapctl_transport.priming.rest import rest_levels
from dapctl_transport.priming.simulation import simulated

_MATTERS = 0.1
"""A relative error of a gain; or an effect, as a share of the readings' range."""
_CLOSER = 2.0
"""A curve overrules the learner only if it is so many times closer to the readings. It is always a little closer."""
_PARTS = 32
_VAGUER = 1.25
"""An interval that is less than this much wider than another says the same."""
_MANY_SWINGS = 8
"""In fewer, a drift can pass for a response, and the learner's intervals do not allow for that."""
_FEW_SWINGS = 3
"""In fewer, a gain that varies cannot be told from a lag."""
_SELDOM = 0.1
"""Inputs that move at fewer than this share of the ticks are not holding up an unstable plant."""


@dataclass(frozen=True)
class Review:
    model: LinearModel
    recording: Recording
    curves: list[Curve | None]

    @cached_property
    def values(self) -> Array:
        return simulated(self.model, self.recording, rest_levels(self.recording, self.curves))

    @cached_property
    def _readings(self) -> Array:
        return screened(self.recording.xs)

    def _somewhere(self, pair: Pair, gain: Interval | None) -> bool:
        """Whether the model's gain varies, and is this one at some operating point. The curves have only one."""
        model = self.model
        tables = [one.gains for one in model.curves if one.signal in (pair.cause, pair.output)]
        tables += [one.gains for one in model.varying if one.input == pair.cause and one.gains is not None]
        x = filled(self._readings)[:, model.outputs.index(pair.output)]
        if not (tables and gain and pair.gain and pair.gain.value) or _swings(x) < _FEW_SWINGS:
            return False
        return bool(math.prod(map(min, tables)) <= gain.value / pair.gain.value <= math.prod(map(max, tables)))

    @cached_property
    def disputed(self) -> dict[tuple[int, int], Interval]:
        """By state and cause, the gains that the log's levels show and the model does not have."""
        found = {}
        for k, pair in enumerate(self.model.pairs):
            i, j = divmod(k, len(self.model.inputs))
            if (curve := self.curves[i]) and (gain := curve.sharp_gain(j)) and self._refutes(gain, pair):
                x = self._readings[:, i]
                if not _flaw(self.values[:, i], x, curve) <= _CLOSER * _flaw(curve.values, x, curve):
                    found[i, j] = gain
        return found

    def _refutes(self, gain: Interval, pair: Pair) -> bool:
        low, high = _ends(gain)
        if self._somewhere(pair, gain):
            return False
        if pair.kind == "unstable":  # Under feedback, such a plant has steady levels too.
            return bool(np.mean((np.abs(np.diff(self.recording.us, axis=0)) > 0).any(1)) < _SELDOM)
        if pair.gain is None or pair.kind in ("none", "unclear"):
            return True
        return not low <= pair.gain.value <= high and abs(pair.gain.value / gain.value - 1) > _MATTERS

    def redrawn(self) -> Recording:
        """With its curve in place of each disputed state's readings, and the curve's misfit as the sensor's noise."""
        xs, rng = self.recording.xs.copy(), np.random.default_rng(0)
        for i in sorted({i for i, _ in self.disputed}):
            curve = self.curves[i]
            assert curve is not None
            noise = np.nanstd(curve.values - self._readings[:, i]) * rng.standard_normal(len(xs))
            xs[:, i] = np.where(np.isnan(xs[:, i]), np.nan, curve.values + noise)
        return replace(self.recording, xs=xs)

    def pairs(self, unknown: set[int]) -> tuple[Pair, ...]:
        """The model's, claiming no more than the curves bear out, and nothing for the `unknown` inputs."""
        places = (divmod(k, len(self.model.inputs)) for k in range(len(self.model.pairs)))
        pairs = zip(self.model.pairs, places, strict=True)
        return tuple(_unclear(pair) if j in unknown else self._checked(pair, i, j) for pair, (i, j) in pairs)

    def _checked(self, pair: Pair, i: int, j: int) -> Pair:
        if (curve := self.curves[i]) is None or j not in curve.gains or self._somewhere(pair, curve.gains[j]):
            return pair
        if ((i, j) in self.disputed or pair.kind == "ramps") and (gain := curve.sharp_gain(j)):
            late, period = round(curve.paths[j].dead_time), self.model.dt or 1.0
            lag, dead_time = (Interval(period * t, None, None) for t in (max(curve.rise_times[j] - late, 0), late))
            return replace(_unclear(pair), kind="settles", gain=gain, time_constant=lag, dead_time=dead_time)
        if pair.kind == "none":
            drive, x = np.hstack([self.recording.us, self.recording.ds])[:, j], self.recording.xs[:, i]
            effect = max(map(abs, _ends(curve.gains[j]))) * _range(drive)
            return _unclear(pair) if effect > _MATTERS * _range(x) else pair
        if pair.gain and pair.kind != "unstable" and (gain := curve.clear_gain(j)):
            (low, high), (least, most) = _ends(pair.gain), _ends(gain)
            vaguer = most - least > _VAGUER * (high - low) and _swings(curve.values) < _MANY_SWINGS
            if vaguer or not least <= pair.gain.value <= most:
                return replace(pair, gain=Interval(pair.gain.value, min(low, least), max(high, most)))
        return pair


def as_drawn(pair: Pair, curve: Curve | None, j: int) -> Pair:
    """Of a state that was learned from a drawn curve. The one interval left is from the curve's fit to the log."""
    if pair.kind == "none":
        return _unclear(pair)
    bare: dict[str, Any] = {k: Interval(v.value, None, None) for k, v in vars(pair).items() if isinstance(v, Interval)}
    if pair.gain and curve and j in curve.gains and (gain := curve.clear_gain(j)):
        low, high = _ends(gain)
        bare["gain"] = Interval(pair.gain.value, min(low, pair.gain.value), max(high, pair.gain.value))
    return replace(pair, **bare)


def _unclear(pair: Pair) -> Pair:
    return Pair(pair.cause, pair.output, "unclear", pair.response)


def _ends(interval: Interval) -> tuple[float, float]:
    low, high = (interval.value if end is None else end for end in (interval.low, interval.high))
    return low, high


def _range(signal: Array) -> float:
    return float(np.nanmax(signal) - np.nanmin(signal))


def _swings(values: Array) -> int:
    """How often they pass from well below their mean to well above it, or back."""
    away = values - np.nanmean(values)
    return int(np.count_nonzero(np.diff(away[np.abs(away) > np.nanstd(values) / 2] > 0)))


def _flaw(values: Array, x: Array, curve: Curve) -> float:
    """The error where the curve was fitted, in means long enough to be rid of noise. NaN if the values run away."""
    errors = (values - x)[np.isfinite(curve.values + x)]
    return math.hypot(*(part.mean() for part in np.array_split(errors, min(_PARTS, len(errors)))))
