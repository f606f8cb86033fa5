"""How an input's gain, lag and dead time vary along a signal, and with its direction.

Each is undone on the input, so that one linear model serves everywhere. With p the input after its curve:

    g = pivot + gain (p − pivot)
    v = w + quickness (g − w)            w[t+1] = w + (1 − exp(−1 / lag)) (v − w)

w is the plant's main lag. To push it by v at its usual pace is the same as to push it by g at its present one.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dapctl.arrays import Array, Mask, Vector

GAIN, SPEED, DELAY = range(3)

_MOST_RISE = 1.5


class Local(NamedTuple):
    """At one value of the signal."""

    gain: float
    rising: float
    """The quickness while the input pushes the lag up."""
    falling: float
    delay: float


@dataclass(frozen=True)
class Variation:
    signal: int
    """Its place in (x, u, d)."""
    knots: Array
    """They span the range that has been seen. Beyond it the last values hold, or go on rising if they were."""
    tables: Array
    """At each knot: the logs of the factors on the GAIN and on the SPEED of the lag, and the ticks of extra DELAY."""
    lag: float
    """Ticks."""
    pivot: float
    """The input that has the same effect at any gain, as a closed valve has."""
    dead_time: int
    """The model's."""
    lead: float = 0.0
    """The plant meets an input under the value that the signal has so many ticks later."""
    asymmetry: float = 0.0
    """Added to the log of the speed while the input pushes up, and taken off while it pushes down."""

    @cached_property
    def pace(self) -> float:
        return -math.expm1(-1 / self.lag)

    @cached_property
    def extended(self) -> tuple[Array, Array]:
        """The knots and the tables, with one more at each end. To expect too much of any of the three is safe."""
        half, width = len(self.knots) // 2, self.knots[-1] - self.knots[0]
        rises = self.tables[:, [0, -1]] - self.tables[:, [half, -1 - half]]
        rises *= width / np.abs(self.knots[[0, -1]] - self.knots[[half, -1 - half]])
        ends = self.tables[:, [0, -1]] + np.clip(rises, 0.0, _MOST_RISE)
        return np.r_[self.knots[0] - width, self.knots, self.knots[-1] + width], np.c_[
            ends[:, 0], self.tables, ends[:, 1]
        ]

    def entries(self, values: Array) -> Array:
        knots, tables = self.extended
        return np.array([np.interp(values, knots, table) for table in tables])

    def at(self, value: float) -> Local:
        knots, rows = self._lists
        k = bisect_right(knots, value, 1, len(knots) - 1) - 1
        share = min(max((value - knots[k]) / (knots[k + 1] - knots[k]), 0.0), 1.0)
        gain, speed, delay = (low + share * (high - low) for low, high in zip(rows[k], rows[k + 1], strict=True))
        rising, falling = (-math.expm1(-math.exp(speed + side) / self.lag) for side in self._sides)
        return Local(math.exp(gain), rising / self.pace, falling / self.pace, max(delay, -self.dead_time))

    def gain_slope(self, value: float) -> float:
        """Of the gain's log."""
        reach = float(self.knots[1] - self.knots[0]) / 4
        value = min(max(value, self.knots[0] + reach), self.knots[-1] - reach)
        return math.log(self.at(value + reach).gain / self.at(value - reach).gain) / (2 * reach)

    def undone(self, p: Array, signal: Array, linked: Mask) -> Array:
        """v along a record, shifted in time by the extra delay. After a gap the lag is taken to be at rest."""
        (knots, tables), varies, ticks = (
            self.extended,
            [table.any() for table in self.tables],
            np.arange(len(p), dtype=float),
        )
        met = np.interp(ticks + self.lead, ticks, signal) if self.lead else signal
        if varies[DELAY]:
            p = np.interp(ticks - np.maximum(np.interp(met, knots, tables[DELAY]), -self.dead_time), ticks, p)
        g = self.pivot + np.exp(np.interp(met, knots, tables[GAIN])) * (p - self.pivot) if varies[GAIN] else p
        if not (self.asymmetry or varies[SPEED]):
            return g
        rates = np.where(linked, np.exp(np.interp(met, knots, tables[SPEED])) / self.lag, 1e3)
        paces = [-np.expm1(-math.exp(side) * rates) for side in self._sides[: 1 + bool(self.asymmetry)]]
        after = _lagged_by_direction(g, *paces) if self.asymmetry else _lagged(g, *paces)
        before = np.where(linked, np.concatenate([g[:1], after[:-1]]), g)
        v: Array = before + (after - before) / self.pace
        return v

    @cached_property
    def _lists(self) -> tuple[Vector, list[Vector]]:
        return self.extended[0].tolist(), self.extended[1].T.tolist()

    @property
    def _sides(self) -> tuple[float, float]:
        return self.asymmetry, -self.asymmetry


def _lagged(values: Array, paces: Array) -> Array:
    """w[t] = w[t−1] + paces[t] (values[t] − w[t−1]). The first pace must be 1."""
    band = np.ones((len(values), 2))
    band[:-1, 1] = paces[1:] - 1
    w: Array = lapack.dtbtrs(band.T, (paces * values)[:, None], uplo="L", diag="U")[0][:, 0]
    return w


def _lagged_by_direction(values: Array, rising: Array, falling: Array) -> Array:
    w, rows = 0.0, zip(values.tolist(), rising.tolist(), falling.tolist(), strict=True)
    return np.array([w := w + (up if value > w else down) * (value - w) for value, up, down in rows])
