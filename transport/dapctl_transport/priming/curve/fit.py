"""For each state, the paths whose summed responses lie closest to its readings, by least squares."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np
from scipy.fft import dct
from scipy.optimize import least_squares

from dapctl.arrays import Array
from dapctl.linear import Interval
from dapctl.practical.screening import screened
from dapctl_transport.gaps import stretches
from dapctl_transport.priming.curve.doubt import Doubt
from dapctl_transport.priming.curve.paths import Path
from dapctl_transport.priming.logs import Recording

_MOST_PAIRS = 16
_MOST_STRETCHES = 8
_BLOCKS = 512
"""The readings are compared as about so many means, whatever the period."""
_FEWEST = 4
"""Readings for each parameter."""
_PRICE, _MOTION_PRICE = 0.1, 0.5
"""In the unit of `Doubt.loss`: of a term, and of motion at the start where it could stand in for an early step."""
_OPENING = 8
"""An input that moves at most twice in so many first ticks is being held or stepped."""
_ALIKE = 0.5
"""The usual spread of the logarithms of one state's lags."""
_SHARP = 4.0
"""The greatest ratio of an interval's ends."""
_SLOW_WAVES = 16
_FLAWED = 1.5
"""Slow waves of this many times the white noise are not chance."""
_NUDGE = 1e-4
_UNEXPLAINED = 0.1
"""The share of the readings' variance, white noise aside, beyond which a curve says nothing."""
_SHORTEST_LAG, _LONGEST_LAG = 0.05, 30.0
"""In ticks, and in lengths of the log."""


@dataclass(frozen=True)
class Curve:
    values: Array
    """At each row of the recording; NaN in a gap, and in the stretches that were left out."""
    settled: bool
    """The plant was at rest at the first row."""
    paths: dict[int, Path]
    gains: dict[int, Interval]
    """Both by input or disturbance, for those that move."""
    rise_times: dict[int, float]
    """Ticks from a step to 63% of its effect."""

    def clear_gain(self, j: int) -> Interval | None:
        """If its sign is sure, and the log is long enough to show that the response has an end."""
        if (gain := self.gains.get(j)) is None or self.rise_times[j] > np.isfinite(self.values).sum():
            return None
        return gain if (gain.low or 0) * (gain.high or 0) > 0 else None

    def sharp_gain(self, j: int) -> Interval | None:
        """If it is clear, and known well enough to overrule another."""
        gain = self.clear_gain(j)
        return gain if gain and gain.low and gain.high and 1 / _SHARP < gain.low / gain.high < _SHARP else None


def fit_curves(recording: Recording) -> list[Curve | None]:
    """None for a state that no curve describes."""
    drives = np.hstack([recording.us, recording.ds])
    if recording.xs.shape[1] * drives.shape[1] > _MOST_PAIRS:
        return [None] * recording.xs.shape[1]
    parts = sorted(stretches(np.isfinite(drives.sum(1))), key=lambda part: part.start - part.stop)[:_MOST_STRETCHES]
    parts.sort(key=lambda part: part.start)
    start = np.r_[recording.u_start, recording.ds[0]] if parts[0].start == 0 else drives[parts[0].start]
    rested = recording.u_before is not None and parts[0].start == 0
    return [_curve(_Log(x, drives, parts, start), rested=rested) for x in screened(recording.xs).T]


class _Log:
    """One state's readings as means of blocks, in units of their range, and the drives that move."""

    def __init__(self, x: Array, drives: Array, parts: list[slice], opening: Array) -> None:
        self.length, self.parts = len(x), parts
        self.rows = np.concatenate([np.arange(part.start, part.stop) for part in parts])
        starts = [opening, *(drives[part.start] for part in parts[1:])]
        self._moves = [drives[part] - start for part, start in zip(parts, starts, strict=True)]
        self._levels = np.repeat(np.array(starts) - starts[0], [len(moves) for moves in self._moves], axis=0)
        self.moving = np.flatnonzero(np.vstack(self._moves).any(0)).tolist()
        first = self._moves[0]
        changes, leaps = np.diff(first, axis=0).any(1), np.abs(first[: 2 * _OPENING][-_OPENING:].mean(0))
        held = changes[:_OPENING].sum() <= 2
        self.opens_with_step = bool(held or np.any(leaps > np.ptp(first, axis=0) / 2))
        self.one_early_step = bool(held and first.any() and not changes[_OPENING:].any())
        self._seen = np.flatnonzero(np.isfinite(x[self.rows]))
        self._edges = np.unique(np.linspace(0, len(self._seen), _BLOCKS, endpoint=False).astype(int))
        self.range = float(np.ptp(x[self.rows][self._seen])) if len(self._seen) else 0.0
        self._sizes = np.diff(self._edges, append=len(self._seen))[:, None]
        self.x = self.means(x[self.rows, None])[:, 0] / self.range if self.range else np.zeros(0)
        self.free = lru_cache(maxsize=8)(lambda lag, settled: self.means(self.unforced(lag, settled=settled)))
        self.blocked = lru_cache(maxsize=64)(lambda j, path: self.means(self.responses(j, path)))

    def means(self, columns: Array) -> Array:
        means: Array = np.add.reduceat(columns[self._seen], self._edges) / self._sizes
        return means

    def responses(self, j: int, path: Path) -> Array:
        responses = np.vstack([path.responses(moves[:, j]) for moves in self._moves])
        responses[:, 0] += self._levels[:, j]
        return responses

    def unforced(self, lag: float, *, settled: bool) -> Array:
        """A constant, and for each stretch that starts in motion, how that dies down.

        Only the slowest mode is offered. With two, a rest and then a rise could pass for the plant's own motion.
        """
        columns = [np.ones(len(self.rows))]
        for part in self.parts[settled:]:
            inside = (self.rows >= part.start) & (self.rows < part.stop)
            columns.append(inside * np.exp(-np.abs(self.rows - part.start) / lag))
        return np.column_stack(columns)


@dataclass(frozen=True)
class _Fit:
    """The gains and the levels enter linearly, so only the times are searched for."""

    log: _Log
    times: Array
    """For each path, the logarithms of its lags and of 1 + its dead time."""
    settled: bool
    zeros: bool

    @cached_property
    def paths(self) -> dict[int, Path]:
        rows = zip(self.log.moving, np.exp(self.times).reshape(-1, 3).tolist(), strict=True)
        return {j: Path(slow, fast, late - 1) for j, (slow, fast, late) in rows}

    @cached_property
    def lag(self) -> float:
        """The longest."""
        return max(lag for path in self.paths.values() for lag in path[:2])

    def _columns(self, responses: list[Array], unforced: Array) -> Array:
        return np.column_stack([*(one[:, k] for k in range(1 + self.zeros) for one in responses), unforced])

    @cached_property
    def columns(self) -> Array:
        unforced = self.log.free(self.lag, self.settled)
        return self._columns([self.log.blocked(*path) for path in self.paths.items()], unforced)

    @cached_property
    def weights(self) -> Array:
        """The gains come first."""
        return self._regressed(self.log.x[:, None])[:, 0]

    def _regressed(self, targets: Array) -> Array:
        norms = np.linalg.norm(self.columns, axis=0)[:, None] + 1e-300
        weights: Array = np.linalg.lstsq(self.columns / norms.T, targets, rcond=1e-8)[0] / norms
        return weights

    @cached_property
    def residuals(self) -> Array:
        residuals: Array = self.log.x - self.columns @ self.weights
        return residuals

    @cached_property
    def slopes(self) -> Array:
        """Of the fitted values in each of the times, with the weights held."""
        nearby = (self.at(self.times + step).columns for step in _NUDGE * np.eye(len(self.times)))
        return np.column_stack([(other - self.columns) @ self.weights / _NUDGE for other in nearby])

    @cached_property
    def flaw(self) -> float:
        """The size of the slowest waves in the residuals."""
        return math.sqrt(np.mean(dct(self.residuals, norm="ortho")[:_SLOW_WAVES] ** 2))

    @property
    def white(self) -> float:
        """The variance of the white noise in them."""
        return float(np.mean(np.diff(self.residuals) ** 2) / 2)

    @cached_property
    def doubt(self) -> Doubt:
        lag = self.lag * len(self.log.x) / len(self.log.rows)
        return Doubt(self.residuals, np.hstack([self.columns, self.slopes]), lag)

    @property
    def loss(self) -> float:
        motion = 0.0 if self.settled else _MOTION_PRICE if self.log.opens_with_step else _PRICE
        return float(self.doubt.loss + _PRICE * self.zeros * len(self.paths) + motion)

    def at(self, times: Array) -> "_Fit":
        return _Fit(self.log, times, self.settled, self.zeros)

    def without_dead_times(self) -> "_Fit":
        """With zeros and longer fast lags in their place."""
        times = [(max(p.slow, p.fast), min(p.slow, p.fast) + p.dead_time / 2, 1.0) for p in self.paths.values()]
        return _Fit(self.log, np.log(times).ravel(), self.settled, zeros=True)

    def climbed(self) -> "_Fit":
        """By variable projection (Kaufman, 1975)."""
        ticks, count = len(self.log.rows), len(self.log.moving)
        low = np.tile(np.log([_SHORTEST_LAG, _SHORTEST_LAG, 1.0]), count)
        high = np.tile(np.log([_LONGEST_LAG * ticks, _LONGEST_LAG * ticks, ticks / 2]), count)
        at = lru_cache(maxsize=1)(lambda *times: self.at(np.array(times)))

        def errors(times: Array) -> Array:
            fit = at(*times)
            return np.concatenate([fit.residuals, fit.flaw * _oddness(times, ticks)])

        def slopes(times: Array) -> Array:
            fit, odd = at(*times), _oddness(times, ticks)
            prior = np.transpose([_oddness(times + step, ticks) - odd for step in _NUDGE * np.eye(len(times))])
            return np.vstack([fit.columns @ fit._regressed(fit.slopes) - fit.slopes, fit.flaw * prior / _NUDGE])

        start = np.clip(self.times, low + 0.01, high - 0.01)
        return self.at(least_squares(errors, start, slopes, (low, high), ftol=1e-3, max_nfev=25).x)

    def curve(self) -> Curve:
        log, values = self.log, np.full(self.log.length, np.nan)
        responses = [log.responses(*path) for path in self.paths.items()]
        values[log.rows] = self._columns(responses, log.unforced(self.lag, settled=self.settled)) @ self.weights
        gains, rise_times = {}, {}
        for k, (j, path) in enumerate(self.paths.items()):
            gains[j] = _interval(log.range * float(self.weights[k]), log.range * self.doubt.half_width(k))
            zero = self.weights[k + len(self.paths)] / self.weights[k] if self.zeros and self.weights[k] else 0.0
            step = path.responses(np.ones(min(math.ceil(3 * sum(path)) + 2, 4 * len(log.rows)))) @ [1.0, zero]
            rise_times[j] = float(np.searchsorted(np.maximum.accumulate(step), 1 - 1 / math.e))
        return Curve(log.range * values, self.settled and not log.parts[0].start, self.paths, gains, rise_times)


def _curve(log: _Log, *, rested: bool) -> Curve | None:
    """The plant may have been in motion at the start, and its paths may have zeros. Each has to earn its price.

    Such motion cannot be told at all from the response to a lone step at the start, so there it is ruled out.
    """
    if not log.moving or len(log.x) < _FEWEST * (5 * len(log.moving) + len(log.parts) + 1):
        return None
    starts = [True] if rested or log.one_early_step else [True, False]
    fits = sorted((_first_guess(log, settled=settled).climbed() for settled in starts), key=lambda fit: fit.loss)
    fits += [_Fit(log, fit.times, fit.settled, zeros=True).climbed() for fit in fits[: 1 + log.opens_with_step]]
    best = min(fits, key=lambda fit: fit.loss)
    if best.flaw**2 > _FLAWED**2 * best.white:  # A dead time may have taken the place of an inverse response.
        best = min(best, best.without_dead_times().climbed(), key=lambda fit: fit.loss)
    white = best.white
    return best.curve() if best.residuals.var() - white < _UNEXPLAINED * (log.x.var() - white) else None


def _first_guess(log: _Log, *, settled: bool) -> _Fit:
    """The best of a coarse grid, on which all paths are alike."""
    grid = product(np.geomspace(1, len(log.rows), 8), [(0.1, 0.05), (0.5, 0.3), (0.2, 2.0)])
    starts = (np.log([lag, fast * lag, 1 + late * lag]) for lag, (fast, late) in grid)
    fits = (_Fit(log, np.tile(times, len(log.moving)), settled, zeros=False) for times in starts)
    return min(fits, key=lambda fit: float(fit.residuals @ fit.residuals))


def _oddness(times: Array, ticks: int) -> Array:
    """In standard deviations. Left alone, a weak path would take any lag, however long, that mends a strong one."""
    lags = np.logaddexp(times[::3], times[1::3])
    return np.concatenate([(lags - lags.mean()) / _ALIKE, np.maximum(lags - math.log(ticks), 0.0)])


def _interval(gain: float, half_width: float) -> Interval:
    """A response that has not ended may go much further than it seems to, so the far side is the wider."""
    if half_width >= abs(gain):
        return Interval(gain, gain - half_width, gain + half_width)
    share = 1 - half_width / abs(gain)
    return Interval(gain, *sorted([gain * share, gain / share]))
