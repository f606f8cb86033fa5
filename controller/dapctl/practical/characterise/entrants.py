"""The parts that a characteriser could gain, each with the gain that it promises and the fit that would show it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dapctl.arrays import Array
from dapctl.nonlinear.characteriser import Characteriser, Drive
from dapctl.nonlinear.curve import Curve
from dapctl.nonlinear.variation import DELAY, GAIN, SPEED, Variation
from dapctl.practical.characterise import play
from dapctl.practical.characterise.climb import Linearised, climbed, with_fresh_delays, with_fresh_steps
from dapctl.practical.characterise.parts import parts_of
from dapctl.practical.characterise.trial import Trial, path_of

DECADE = 10.0

_PIECES, _KNOTS = 20, 6
_WIDE = 1.3
"""The least ratio of a throughput's ends."""
_STEM_PRICE = 10.0
_ROUNDS = 6
_SEED = 1e-9
"""A table or a number that is 0 is absent, so a new one starts from this."""


@dataclass(frozen=True)
class Entrant:
    promise: float
    """In log odds."""
    fitted: Callable[[], tuple[Trial, float]]
    """As `climbed` gives it."""


@dataclass(frozen=True)
class Field:
    trial: Trial
    remembered: Characteriser | None
    varies_with: int | None

    def curves(self) -> Iterator[Entrant]:
        trial, now = self.trial, self.trial.characteriser
        for i in trial.fits:
            (low, high), present = span(trial.signals.ticks.filled[:, i]), now.curves[i]
            if present is None and low < high:
                curve = Curve.identity(low, high, _PIECES)
                yield self._from_nothing(now.with_curve(i, curve), self._linear.with_curve(i, curve))
            if 0 < DECADE * low < high and not (present and present.relative):
                yield from map(self._from_start, _with_relative_noise(trial, i, low, high))
        for j, drive in self._drives:
            low, high = span(trial.signals.positions(j, drive.stem))
            if drive.curve is None and low < high:
                curved = replace(drive, curve=Curve.identity(low, high, _PIECES))
                alone = self._linear.with_drive(j, replace(curved, variation=None))
                yield self._from_nothing(now.with_drive(j, curved), alone)

    def variations(self) -> Iterator[Entrant]:
        for j, drive in self._drives:
            for variation in _variations(self.trial, j, self.varies_with):
                extended = self.trial.characteriser.with_drive(j, replace(drive, variation=variation))
                yield self._from_nothing(extended, self._linear.with_drive(j, Drive(variation=variation)))
            yield from map(self._from_start, _stretched(self.trial, j, self.varies_with))

    def stems(self) -> Iterator[Entrant]:
        for j, _ in self._drives:
            if start := play.with_more_play(self.trial, j):
                yield Entrant(self.trial.loss - start.loss - _STEM_PRICE, partial(self._with_play, start, j))

    @property
    def _linear(self) -> Characteriser:
        return Characteriser.linear(self.trial.signals.plant.states, self.trial.signals.plant.inputs)

    @property
    def _drives(self) -> Iterator[tuple[int, Drive]]:
        """Those that have an effect, and are no relays."""
        for j, drive in enumerate(self.trial.characteriser.drives):
            if not self.trial.signals.plant.u_levels[j] and any(
                path_of(fit, j).any() for fit in self.trial.fits.values()
            ):
                yield j, drive

    def _from_nothing(self, extended: Characteriser, alone: Characteriser) -> Entrant:
        """Its new part changes nothing yet, so one Gauss–Newton step tells what it may gain."""
        near = Linearised.of(start := replace(self.trial, characteriser=extended), parts_of(alone, self.trial, None))
        return Entrant(near.gain - near.price, partial(climbed, start, self.remembered, _ROUNDS))

    def _from_start(self, start: Trial) -> Entrant:
        return Entrant(self.trial.loss - start.loss, partial(climbed, start, self.remembered, _ROUNDS))

    def _with_play(self, trial: Trial, j: int) -> tuple[Trial, float]:
        for _ in range(2):
            trial = play.refined(trial.each(with_fresh_steps), j)
        trial, length = climbed(trial, self.remembered, _ROUNDS)
        return trial, length + _STEM_PRICE


def _with_relative_noise(trial: Trial, i: int, low: float, high: float) -> Iterator[Trial]:
    """Under the present curve; and under a logarithm with its slope at the geometric mean of the readings."""
    now, raw = trial.characteriser, np.geomspace(low, high, _PIECES + 1)
    last, middle = now.curves[i] or Curve.identity(low, high), math.exp(np.log(trial.signals.ticks.filled[:, i]).mean())
    for straight in last(raw), last.secant(middle, middle / 2) * middle * np.log(raw / middle):
        yield trial.under(now.with_curve(i, Curve(raw, straight, relative=True))).each(with_fresh_steps)


def _unvaried(trial: Trial, j: int) -> Variation:
    curve, plant = trial.characteriser.drives[j].curve, trial.signals.plant
    closed = min(max(0.0, plant.u_min[j]), plant.u_max[j])
    pivot, own = curve.at(closed) if curve else closed, trial.characteriser.inputs[j]
    return Variation(own, np.array([0.0, 1.0]), np.zeros((3, 2)), trial.lags(j)[0], pivot, trial.dead_time(j))


def _stretched(trial: Trial, j: int, varies_with: int | None) -> Iterator[Trial]:
    """With all times, and perhaps the gain, in proportion to the inverse of a measured throughput.

    No climb from an unvaried plant finds a dead time that doubles.
    """
    now, ticks, plain = trial.characteriser, trial.signals.ticks, _unvaried(trial, j)
    weights = np.diff(trial.signals.action(now, j), prepend=0.0) ** 2 * ticks.linked + 1e-300
    for k in range(now.inputs.stop, ticks.conditions.shape[1]):
        low, high = span(ticks.conditions[:, k])
        if varies_with not in (None, k) or not 0 < _WIDE * low < high < DECADE * low:
            continue
        knots = np.linspace(low, high, _KNOTS)
        speed = np.log(knots) - np.average(np.log(ticks.conditions[:, k]), weights=weights)
        for gain in -speed, np.full(_KNOTS, _SEED):
            tables = np.array([gain, speed, (plain.dead_time + 1) * np.expm1(-speed)])
            variation = replace(plain, signal=k, knots=knots, tables=tables, lead=plain.dead_time / 2)
            yield trial.under(now.with_drive(j, replace(now.drives[j], variation=variation))).each(with_fresh_delays)


def _variations(trial: Trial, j: int, varies_with: int | None) -> Iterator[Variation]:
    """The input's present one with more tables, or with a direction; or if it has none, one along each signal."""
    now, signals, plant = trial.characteriser, trial.signals, trial.signals.plant
    drive, own = now.drives[j], now.inputs[j]
    present = drive.variation or _unvaried(trial, j)
    if not present.asymmetry:
        yield replace(present, asymmetry=_SEED)
    for k in range(len(signals.scale)) if varies_with is None else [varies_with]:
        variation = present
        if not (present.tables.any() and k == present.signal):
            low, high = span(signals.ticks.conditions[:, k])
            if present.tables.any() or not low < high:
                continue
            knots, lead = np.linspace(low, high, _KNOTS), 0.0 if k in now.inputs else present.dead_time + 1.0
            variation = replace(present, signal=k, knots=knots, tables=np.zeros((3, _KNOTS)), lead=lead)
        # A gain that follows the input itself, or an output, is a curve.
        kinds = [SPEED, *[GAIN] * (k >= plant.states and k != own)]
        pinned = variation.asymmetry or variation.tables[SPEED].any()
        for lag in [variation.lag] if pinned else trial.lags(j):
            yield from _with_tables(replace(variation, lag=lag), kinds)
        yield from _with_tables(variation, [DELAY])


def _with_tables(variation: Variation, kinds: list[int]) -> Iterator[Variation]:
    if absent := [kind for kind in kinds if not variation.tables[kind].any()]:
        tables = variation.tables.copy()
        tables[absent] = _SEED
        yield replace(variation, tables=tables)


def span(values: Array) -> tuple[float, float]:
    """Equal ends if the values hardly differ."""
    low, high = float(values.min()), float(values.max())
    return (low, high) if high - low > 1e-6 * max(abs(low), abs(high)) else (low, low)
