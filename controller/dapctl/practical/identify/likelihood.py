"""The exact Gaussian likelihood of one output's difference equation, by banded linear algebra.

With A(q) z = B(q) u + load + w and x = z + v, the error of the differenced equation is a moving average:

    ε[t] = Δ A(q) x[t] − B(q) Δu[t] = Δload[t] + Δw[t] + Δ A(q) v[t]

Its covariance Σ is banded. With Σ = L Lᵀ, L⁻¹ε are the innovations of the Kalman filter over their standard
deviations, and the diagonal of L holds those (Ansley, 1979). Variances may differ from tick to tick at no cost, which
covers missing readings (v is huge), load steps (Δload is large) and gaps (ε says nothing).

A load that moves smoothly or recurs, as the weather does, has modes of its own, F(q). Δ then stands for (1 − q⁻¹) F(q)
on x, u and v. Without them, the fit would bend the plant's response to explain such a load.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dapctl.arrays import Array, Indices, Mask
from dapctl.practical.identify import banded

MAX_ORDER = 4
MAX_MODES = 3
MAX_DELAY = 64
LAGS = MAX_DELAY + MAX_ORDER + 1

_LONGEST_STILL = 2 * LAGS
"""Ticks after the last move. Later ones show only the load, and must not reshape what is known of the plant."""
_LONGEST_HOLD = 16 * LAGS
"""The same after a lone step. That is an experiment, and the end of its response is what shows the gain."""
_LEAST_MOVE = 1e-6
_IGNORED = 1e4
"""A reading or an equation with this many times the usual variance has no weight to speak of."""
_LEAST_DRIFT = 1e-13
"""As a share of the largest variance in Σ. Below that, double precision cannot factor it."""


@dataclass(frozen=True)
class Series:
    """One output, and all that drives it, in scaled units. Row t of `moves` is the change of (u, d)[t−1]."""

    x: Array
    """(ticks,), with the missing readings interpolated."""
    seen: Mask
    usable: Mask
    """The equations that do not reach back across a gap, and in which the inputs may still be at work."""
    moves: Array
    """(ticks, drives, LAGS): the moves of this tick and the ones before it."""
    floor: float
    """The least variance of a reading."""
    modes: tuple[float, ...] = (1.0,)
    """F(q). `moves` are already filtered by it."""
    spared: int = 0
    """How many readings are not scored, only because F reaches further back or the output jumps."""
    held: bool = False
    """The base policy feeds this output back, so an unstable pole is to be expected."""
    noise: Array | None = None
    """The variance of each reading over the usual one, if they differ."""

    @classmethod
    def of(cls, x: Array, drives: Array, linked: Mask, blind: Mask, floor: float) -> Self:
        ticks, seen = np.arange(len(x)), np.isfinite(x)
        since = ticks - np.maximum.accumulate(np.where(linked, 0, ticks))
        moves = cls.moves_of(drives, linked)
        moved = np.abs(moves[..., 0]).max(1) > _LEAST_MOVE
        last, count = np.maximum.accumulate(np.where(moved, ticks, 0)), np.cumsum(moved)
        # A step that falls between two ticks makes two moves.
        lone = moved[last] & (count - count[np.maximum(last - LAGS, 0)] <= 2)
        usable = (since > MAX_ORDER) & (ticks - last < np.where(lone, _LONGEST_HOLD, _LONGEST_STILL)) & ~blind
        return cls(np.interp(ticks, ticks[seen], x[seen]), seen, usable, moves, floor)

    @staticmethod
    def moves_of(drives: Array, linked: Mask) -> Array:
        return _lagged(np.diff(drives, axis=0, prepend=drives[:1]) * linked[:, None])

    def last(self, ticks: int) -> Self:
        part = slice(-ticks, None)
        columns = {name: getattr(self, name) for name in ("x", "seen", "usable", "moves", "noise")}
        return replace(self, **{name: column[part] for name, column in columns.items() if column is not None})

    def with_modes(self, modes: tuple[float, ...]) -> Self:
        """From a series that has none."""
        if len(modes) == 1:
            return self
        usable = np.convolve(~self.usable, np.ones(len(modes) - 1))[: len(self.x)] == 0
        moves = _lagged(self.moves[..., : len(modes)] @ modes)
        return replace(self.only(usable), moves=moves, modes=modes)

    def only(self, usable: Mask) -> Self:
        """With fewer equations, but a likelihood that still compares with this one's."""
        return replace(self, usable=usable, spared=self.spared + self.count - int((usable & self.seen).sum()))

    @cached_property
    def difference(self) -> Array:
        """Δ as a polynomial."""
        return np.convolve([1.0, -1.0], self.modes)

    def changes(self, z: Array, order: int) -> Array:
        """The columns Δz[t], Δz[t−1], …, Δz[t−order]."""
        changes = np.concatenate([np.zeros(order), np.convolve(z, self.difference)[: len(z)]])
        return np.column_stack([changes[order - k : len(changes) - k] for k in range(order + 1)])

    @property
    def longest_lag(self) -> int:
        """No window of an input reaches further back."""
        return min(LAGS, len(self.x) - 2)

    @cached_property
    def scored(self) -> Mask:
        return self.seen & self.usable

    @cached_property
    def count(self) -> int:
        return int(self.scored.sum())

    @cached_property
    def complete(self) -> bool:
        return bool(self.seen.all())

    @cached_property
    def unusable(self) -> Indices:
        return np.flatnonzero(~self.usable)


@dataclass(frozen=True)
class Ratios:
    """Variances as multiples of a reading's."""

    drift: float
    process: float
    steps: Array | float = 0.0
    """The load's extra variance at each tick."""


class SensorCovariance:
    """The part of Σ that the sensor's noise causes, which all ratios share. A(q) = 1 − a[0] q⁻¹ − a[1] q⁻² − …"""

    def __init__(self, series: Series, a: Array) -> None:
        self.series, T = series, len(series.x)
        self.polynomial = D = np.convolve(series.difference, [1.0, *-a])
        self.band = np.empty((T, len(D)))
        self.band[:] = np.correlate(D, D, "full")[len(D) - 1 :] if series.noise is None else _band(series.noise, D)
        self.missing: Array | None = None
        """The band that the missing readings would add, if each had a reading's variance."""
        if not series.complete:
            self.missing = _band((~series.seen).astype(float), D)


class Covariance:
    """Σ over the variance of a reading, factored."""

    def __init__(self, sensor: SensorCovariance, ratios: Ratios) -> None:
        self._series = series = sensor.series
        self._polynomial = sensor.polynomial
        usual = 1.0 + ratios.drift + ratios.process
        self._ignored = _IGNORED * usual
        if sensor.missing is None:
            band, top = sensor.band.copy(), sensor.band.item(-1, 0)
        else:
            band = sensor.band + (self._ignored - 1) * sensor.missing
            top = float(band[:, 0].max())
        diagonal = band[:, 0]
        diagonal += max(ratios.drift, _LEAST_DRIFT * top) + 2 * ratios.process + ratios.steps
        band[:, 1] -= ratios.process
        diagonal[series.unusable] += _IGNORED * (top + usual)
        self._root = banded.factor(band)

    @property
    def log_det(self) -> float:
        """The sum of `log_spreads`."""
        return float(np.log(self._root[:, 0]) @ self._series.scored)

    @property
    def log_spreads(self) -> Array:
        """The log of each innovation's standard deviation; 0 where the tick is not scored."""
        logs: Array = np.log(self._root[:, 0]) * self._series.scored
        return logs

    def whiten(self, columns: Array) -> Array:
        """L⁻¹ times the columns, (ticks, count)."""
        table = columns.copy()
        table[self._series.unusable] = 0.0
        return banded.solve(self._root, table)

    def multipliers(self, innovations: Array) -> Array:
        """Σ⁻¹ε. Times the variance of a tick's Δload, that is the smoothed estimate of it."""
        return banded.solve_transposed(self._root, innovations)

    def smoothed(self, innovations: Array) -> Array:
        """E[z | all readings] = x − var(v) (Δ A)ᵀ Σ⁻¹ε."""
        D, series = self._polynomial, self._series
        back = np.correlate(np.concatenate([self.multipliers(innovations), np.zeros(len(D) - 1)]), D)
        back = back if series.noise is None else back * np.where(series.seen, series.noise, 1.0)
        return series.x - (back if series.complete else np.where(series.seen, back, self._ignored * back))


def _band(variances: Array, D: Array) -> Array:
    """Of D(q) v, for white noise v with these variances."""
    return np.column_stack([np.convolve(variances, D[: len(D) - k] * D[k:])[: len(variances)] for k in range(len(D))])


def _lagged(moves: Array) -> Array:
    padded = np.vstack([np.zeros((LAGS - 1, moves.shape[1])), moves])
    return sliding_window_view(padded, LAGS, axis=0)[..., ::-1]
