"""The smooth parts of a characteriser as vectors of numbers, each with its prior.

A curve's numbers are the logs of its slopes, and a variation's are its tables. The prior is on the differences between
neighbours, so a part is straight where the data say nothing. A curve's has heavy tails, which allow a corner.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dapctl.arrays import Array
from dapctl.nonlinear.characteriser import Characteriser
from dapctl.nonlinear.curve import Curve
from dapctl.nonlinear.variation import DELAY, GAIN, SPEED, Variation
from dapctl.practical.characterise.trial import Signals, Trial

_HEAVY, _LIGHT = 3.0, 100.0
"""A prior's degrees of freedom."""
_BEND = 0.15
"""The usual difference of the logs of two neighbouring slopes."""
_STEEPNESS = {GAIN: 0.25, SPEED: 0.25, DELAY: 0.15}
"""And of two neighbouring entries of each table; for a delay, as a share of the dead time and a few ticks."""
_CURVATURE = 0.3
"""Of a table, over its steepness."""
_FLATTEST = math.log(20.0), math.log(1e4)
"""Of a slope below or above the usual one: of an input's curve, whose inverse is played, and of an output's."""
_MOST_FACTOR = math.log(30.0)
_VISITS = 10
"""Ticks on a piece that make up for those that have been forgotten."""


@dataclass(frozen=True)
class Part:
    signal: int
    """The output or the input that it straightens, as a place in (x, u)."""
    values: Array
    put: Callable[[Characteriser, Array], Characteriser]
    rows: Array
    mean: Array
    """The prior is on rows @ values − mean."""
    tail: float = _LIGHT

    def penalty(self, values: Array) -> float:
        return (self.tail + 1) / 2 * float(np.log1p((self.rows @ values - self.mean) ** 2 / self.tail).sum())

    def quadratic(self) -> tuple[Array, Array]:
        """The Hessian and the gradient of a quadratic that touches the penalty at the values, and lies above it."""
        errors = self.rows @ self.values - self.mean
        weighted = self.rows.T * (self.tail + 1) / (self.tail + errors**2)
        return weighted @ self.rows + 1e-2 * np.eye(len(self.values)), weighted @ errors


def parts_of(characteriser: Characteriser, trial: Trial, remembered: Characteriser | None) -> list[Part]:
    """Where the ticks no longer visit a piece, the prior is that it stays as it is `remembered`."""
    signals = trial.signals
    parts = [
        _output_curve(i, curve, signals, bool(remembered and remembered.curves[i]))
        for i, curve in enumerate(characteriser.curves)
        if curve and i in signals.plain
    ]
    for j, drive in enumerate(characteriser.drives):
        known = remembered.drives[j] if remembered else None
        if drive.curve:
            visits = signals.positions(j, drive.stem)
            parts.append(_input_curve(j, characteriser, drive.curve, visits, bool(known and known.curve)))
        if drive.variation:
            parts += _variation(j, characteriser, drive.variation, trial, bool(known and known.variation))
    return parts


def _output_curve(i: int, curve: Curve, signals: Signals, remember: bool) -> Part:
    visits = _visits(curve.raw, signals.ticks.filled[signals.plain[i].scored, i])
    reshaped, values = _reshaping(curve, visits, _FLATTEST[1]), np.log(curve.slopes)
    rows, mean = _differences(values, visits, _BEND, remember)
    if curve.relative:  # Its prior is any power of the reading, or a logarithm.
        mean = np.where(mean, mean, np.median(rows @ values))
    return Part(i, values, lambda one, new: one.with_curve(i, reshaped(new)), rows, mean, _HEAVY)


def _input_curve(j: int, characteriser: Characteriser, curve: Curve, positions: Array, remember: bool) -> Part:
    visits, values = _visits(curve.raw, positions), np.log(curve.slopes)
    reshaped = _reshaping(curve, visits, _FLATTEST[0])

    def put(one: Characteriser, new: Array) -> Characteriser:
        return one.with_drive(j, replace(one.drives[j], curve=reshaped(new)))

    return Part(characteriser.inputs[j], values, put, *_differences(values, visits, _BEND, remember), _HEAVY)


def _reshaping(curve: Curve, visits: Array, flattest: float) -> Callable[[Array], Curve]:
    """The mean log slope over the ticks stays, as the linear model's gain stands for that."""
    shares = visits / visits.sum()
    level, usual = shares @ np.log(curve.slopes), curve.slopes @ shares

    def reshaped(logs: Array) -> Curve:
        logs = np.clip(logs - shares @ logs, -flattest - level + math.log(usual), flattest)
        return curve.with_slopes(np.exp(logs - shares @ logs + level))

    return reshaped


def _variation(j: int, characteriser: Characteriser, now: Variation, trial: Trial, remember: bool) -> list[Part]:
    signals = trial.signals
    place, unit = characteriser.inputs[j], signals.scale[characteriser.inputs[j]]
    values = signals.ticks.conditions[:, now.signal]
    visits = _visits(np.r_[-np.inf, (now.knots[:-1] + now.knots[1:]) / 2, np.inf], values)

    def changing(change: Callable[[Variation, Array], Variation]) -> Callable[[Characteriser, Array], Characteriser]:
        def put(one: Characteriser, new: Array) -> Characteriser:
            return one.with_drive(j, replace(one.drives[j], variation=change(one.drives[j].variation or now, new)))

        return put

    def table(kind: int) -> Part:
        shares, bound = visits / visits.sum(), np.inf if kind == DELAY else _MOST_FACTOR

        def change(variation: Variation, new: Array) -> Variation:
            tables = variation.tables.copy()
            tables[kind] = np.clip(new - shares @ (new - now.tables[kind]), -bound, bound)
            return replace(variation, tables=tables)

        width = _STEEPNESS[kind] * (now.dead_time + 3 if kind == DELAY else 1)
        rows, mean = _differences(now.tables[kind], visits, width, remember)
        rows, mean = (np.concatenate([one, np.diff(one, axis=0) / _CURVATURE]) for one in (rows, mean))
        return Part(place, now.tables[kind], changing(change), rows, mean)

    def number(value: float, width: float, mean: float, change: Callable[[Variation, float], Variation]) -> Part:
        put = changing(
            lambda variation, new: change(variation, float(np.clip(new[0], value - 3 * width, value + 3 * width)))
        )
        return Part(place, np.array([value]), put, np.array([[1 / width]]), np.array([mean / width]))

    parts = [table(kind) for kind in (GAIN, SPEED, DELAY) if now.tables[kind].any()]
    if now.tables[GAIN].any():
        parts.append(number(now.pivot / unit, 3.0, now.pivot / unit, lambda one, new: replace(one, pivot=new * unit)))
    if now.tables.any() and now.signal not in characteriser.inputs:
        parts.append(number(now.lead, 2.0, now.dead_time + 1, lambda one, new: replace(one, lead=max(new, 0.0))))
    if now.asymmetry:
        mean = now.asymmetry * remember
        parts.append(number(now.asymmetry, 0.3, mean, lambda one, new: replace(one, asymmetry=new)))
    if now.asymmetry or now.tables[SPEED].any():
        lag = math.log(now.lag)
        usual = min(map(math.log, trial.lags(j)), key=lambda one: abs(one - lag))
        parts.append(number(lag, 0.15, usual, lambda one, new: replace(one, lag=math.exp(new))))
    return parts


def _visits(edges: Array, values: Array) -> Array:
    counts = np.bincount(np.searchsorted(edges[1:-1], values, "right"), minlength=len(edges) - 1)
    return np.maximum(counts, 1e-9).astype(float)


def _differences(values: Array, visits: Array, width: float, remember: bool) -> tuple[Array, Array]:
    rows = np.diff(np.eye(len(values)), axis=0) / width
    forgotten = remember * np.maximum(1 - np.minimum(visits[:-1], visits[1:]) / _VISITS, 0.0)
    return rows, forgotten * (rows @ values)
