"""One output's transfer functions, climbed to a maximum of the likelihood: coefficients, noise and load steps."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from dapctl.arrays import Array
from dapctl.practical.filters import recursion
from dapctl.practical.identify.delays import Moments, Structure
from dapctl.practical.identify.likelihood import Covariance, Ratios, SensorCovariance, Series

_RATIO_RANGE = 1e-13, 1e4
_STEP_ROUNDS = 5
_STEP_SCORE = 4.5
"""Standard errors at which a change of the load counts as a step."""
STEP_SPACING = 40
"""Ticks a step, at least, on average. More frequent ones are noise."""
_SETTLED = 0.5
"""A gain in log likelihood too small to go on for."""
_NEARBY = 6
"""Ticks by which a dead time may move while the other coefficients are linearised."""


@dataclass(frozen=True)
class Transfer:
    """A candidate, with its likelihood on `series`. `coefficients` holds a, then each input's window of b."""

    series: Series
    structure: Structure
    coefficients: Array
    ratios: Ratios
    step_count: int = 0

    @property
    def a(self) -> Array:
        return self.coefficients[: self.structure.order]

    @cached_property
    def sensor(self) -> SensorCovariance:
        return SensorCovariance(self.series, self.a)

    @cached_property
    def covariance(self) -> Covariance:
        return Covariance(self.sensor, self.ratios)

    @cached_property
    def errors(self) -> Array:
        """ε, the error of the differenced equation."""
        x = self.series.x
        driven = self.structure.moves(self.series) @ self.coefficients[self.structure.order :]
        return np.convolve(x, np.convolve(self.series.difference, [1.0, *-self.a]))[: len(x)] - driven

    @cached_property
    def innovations(self) -> Array:
        """In standard deviations, times that of a reading."""
        return self.covariance.whiten(self.errors[:, None])[:, 0]

    @cached_property
    def variance(self) -> float:
        """Of a reading."""
        freedom = max(self.series.count - self.structure.size - 2, 1)
        return max(float(self.innovations @ self.innovations) / freedom, self.series.floor)

    @cached_property
    def losses(self) -> Array:
        """The negative log likelihood of each reading, up to a constant."""
        scatter = math.log(self.variance) * self.series.scored + self.innovations**2 / self.variance
        return self.covariance.log_spreads + scatter / 2

    @cached_property
    def price(self) -> float:
        """The description length of all that was fitted. A load step has a time and a size."""
        count, size = self.series.count, self.structure.size + 2
        return (
            self.structure.price(count)
            + (self.step_count + (len(self.series.modes) - 1) / 2) * math.log(count)
            + size**2 / max(count - size - 1, 0.1)
        )

    @cached_property
    def loss(self) -> float:
        try:
            log_det, innovations = self.covariance.log_det, self.innovations
        except np.linalg.LinAlgError:
            return math.inf
        series, variance = self.series, self.variance
        losses = log_det + (series.count * math.log(variance) + float(innovations @ innovations) / variance) / 2
        return losses * (1 + series.spared / max(series.count, 1)) + self.price

    @cached_property
    def sensitivities(self) -> Array:
        """How much each coefficient takes away from the innovations: the whitened regressors, with x smoothed."""
        past = self.series.changes(self.covariance.smoothed(self.innovations), self.structure.order)[:, 1:]
        return self.covariance.whiten(np.hstack([past, self.structure.moves(self.series)]))

    @cached_property
    def posterior(self) -> Array:
        """The covariance of the coefficients, under a prior of about ±1 on each."""
        information = self.sensitivities.T @ self.sensitivities / self.variance
        return np.linalg.inv(information + np.diag(1.0 + 1e-13 * np.diag(information))).astype(float)

    @cached_property
    def paths(self) -> list[Array]:
        """Each input's window of b."""
        ends = accumulate((length for _, length in self.structure.windows), initial=self.structure.order)
        return [self.coefficients[start:end] for start, end in pairwise(ends)]

    @cached_property
    def poles(self) -> NDArray[np.complexfloating]:
        return np.roots([1.0, *-self.a]).astype(complex)

    @cached_property
    def without_steps(self) -> "Transfer":
        """The same coefficients, with the load steps taken for ordinary drift."""
        if not self.step_count:
            return self
        ratios = Ratios(self.ratios.drift + float(np.mean(self.ratios.steps)), self.ratios.process)
        return fit_noise(Transfer(self.series, self.structure, self.coefficients, ratios))

    def step_responses(self, ticks: int) -> Array:
        """(drives, ticks + 1)."""
        pushes = np.zeros((len(self.paths), ticks + 1))
        for row, (delay, _), path in zip(pushes, self.structure.windows, self.paths, strict=True):
            row[delay : delay + len(path)] = path[: max(len(row) - delay, 0)]
        return recursion(self.a, pushes.cumsum(1).T).T

    def with_ratios(self, ratios: Ratios) -> "Transfer":
        other = Transfer(self.series, self.structure, self.coefficients, ratios, self.step_count)
        vars(other).update(errors=self.errors, sensor=self.sensor, price=self.price)
        return other


@dataclass(frozen=True)
class Guess:
    """What one fit tells the next about where to start."""

    structure: Structure
    modes: tuple[float, ...]
    coefficients: Array
    drift: float
    process: float

    @classmethod
    def of(cls, fit: Transfer) -> "Guess":
        ratios = fit.without_steps.ratios
        return cls(fit.structure, fit.series.modes, fit.coefficients, ratios.drift, ratios.process)

    def on(self, series: Series) -> Transfer:
        return Transfer(
            series.with_modes(self.modes), self.structure, self.coefficients, Ratios(self.drift, self.process)
        )


def polish(fit: Transfer, *, steps_first: bool = False) -> Transfer:
    """Climb to the nearest maximum of the likelihood. With `steps_first`, load steps are tried before coefficients."""
    fit = freed(fit_noise(fit), 2 * _STEP_ROUNDS, 0) if steps_first else fit_noise(fit)
    fit = freed(descend(fit), _STEP_ROUNDS, 1)
    for _ in range(3):
        moved = with_nearby_delays(fit)
        if moved is None or (moved := descend(moved)).loss > fit.loss:
            break
        fit = moved
    return descend(fit_noise(fit))


def freed(fit: Transfer, rounds: int, descents: int) -> Transfer:
    """With the load's steps set free for as long as that pays, and so many Gauss–Newton steps after each round."""
    for _ in range(rounds):
        stepped = _with_steps(fit)
        if stepped is None or (stepped := descend(fit_noise(stepped), descents)).loss > fit.loss:
            break
        fit = stepped
    return fit


def fit_noise(fit: Transfer) -> Transfer:
    """The likeliest variances, by a compass search on their logarithms."""
    low, high = _RATIO_RANGE
    for drift, process in (8.0, 1.0), (1.0, 30.0), (3.0, 3.0):
        for power in 1, -1:
            start = fit
            while True:
                ratios = fit.ratios
                slow = min(max(ratios.drift * drift**power, low), high)
                fast = min(max(ratios.process * process**power, slow / 30), high)
                tried = fit.with_ratios(Ratios(slow, fast, ratios.steps))
                if not tried.loss < fit.loss - 0.02:
                    break
                fit = tried
            if fit is not start:
                break
    return fit


def descend(fit: Transfer, steps: int = 4) -> Transfer:
    """Gauss–Newton steps on the coefficients."""
    for _ in range(steps):
        if fit.loss == math.inf:
            break
        order, posterior = fit.structure.order, fit.posterior
        gradient = fit.sensitivities.T @ fit.innovations / fit.variance
        # Σ depends on a. The slope of log det Σ comes from differences along the axes of a's uncertainty.
        sizes, axes = np.linalg.eigh(posterior[:order, :order])
        lengths, log_det = 0.1 * np.sqrt(np.maximum(sizes, 1e-18)), fit.covariance.log_det
        for axis, length in zip(axes.T, lengths, strict=True):
            nearby = Covariance(SensorCovariance(fit.series, fit.a + length * axis), fit.ratios)
            gradient[:order] -= axis * (nearby.log_det - log_det) / length
        step = posterior @ gradient
        if step @ gradient < _SETTLED:
            break
        tries = (replace(fit, coefficients=fit.coefficients + share * step) for share in (1.0, 0.3, 0.1))
        if (better := next((tried for tried in tries if tried.loss < fit.loss), None)) is None:
            break
        fit = better
    return fit


def with_nearby_delays(fit: Transfer) -> Transfer | None:
    """The fit with nearby dead times, if its linearisation favours any."""
    series, structure = fit.series, fit.structure
    own = series.changes(fit.covariance.smoothed(fit.innovations), structure.order)
    own[:, 0] = fit.errors + np.hstack([own[:, 1:], structure.moves(series)]) @ fit.coefficients
    last = series.longest_lag
    spans = [
        range(max(delay - _NEARBY, 0), min(delay + structure.order + 1 + _NEARBY, last)) if n else range(last)
        for delay, n in structure.windows
    ]
    _, found, coefficients = Moments(series, fit.covariance, own, spans).best(structure)
    return None if found == structure else replace(fit, structure=found, coefficients=coefficients)


def _with_steps(fit: Transfer) -> Transfer | None:
    """The fit with the clearest further load steps set free, if there are any.

    A step at tick t has the estimate (Σ⁻¹ε)[t] / (Σ⁻¹)[t, t], with the variance 1 / (Σ⁻¹)[t, t].
    """
    series, T = fit.series, len(fit.series.x)
    room = (series.count + STEP_SPACING // 4) // STEP_SPACING - fit.step_count
    if room <= 0 or fit.loss == math.inf:
        return None
    # The diagonal of Σ⁻¹ is taken from one typical column of L⁻¹, cut short near the end of the data.
    free = np.flatnonzero(series.usable[: T // 2] & (np.broadcast_to(fit.ratios.steps, T)[: T // 2] == 0))
    if not len(free):
        return None
    column = fit.covariance.whiten(np.eye(T, 1, -int(free[-1])))[free[-1] :, 0]
    multipliers = fit.covariance.multipliers(fit.innovations) / math.sqrt(fit.variance)
    steps = _outliers(column, multipliers, room)
    pushes = _outliers(np.diff(column, prepend=0.0), -np.diff(multipliers, append=0.0), room)
    # A step may fall between two ticks, and its time is not known exactly. A push is a step and its undoing.
    (_, sizes), spread = max((steps, [0.3, 1.0, 0.3]), (pushes, [0.3, 1.0, 1.0]), key=lambda kind: kind[0][0])
    if not sizes.any():
        return None
    ratios = replace(fit.ratios, steps=fit.ratios.steps + np.convolve(sizes, spread, "same"))
    return replace(fit, ratios=ratios, step_count=fit.step_count + int(np.count_nonzero(sizes)))


def _outliers(column: Array, multipliers: Array, most: int) -> tuple[float, Array]:
    """The highest score, and the squared size of the clearest events by tick. `column` is one event, whitened."""
    T = len(multipliers)
    energy = np.cumsum(np.pad(column**2, (0, T - len(column))))
    precision, width = np.maximum(energy[::-1], 0.02 * energy[-1]), int(np.searchsorted(energy, 0.9 * energy[-1]))
    scores = np.abs(multipliers) / np.sqrt(precision)
    bar = max(_STEP_SCORE * max(1.48 * float(np.median(scores)), 0.3), 0.3 * scores.max())
    high = np.flatnonzero(scores > bar)
    peaks = high[[scores[t] == scores[max(t - width - 1, 0) : t + width + 2].max() for t in high.tolist()]]
    peaks, sizes = peaks[np.argsort(-scores[peaks])[:most]], np.zeros(T)
    sizes[peaks] = (multipliers[peaks] / precision[peaks]) ** 2
    return float(scores[peaks].max(initial=0.0)), sizes
