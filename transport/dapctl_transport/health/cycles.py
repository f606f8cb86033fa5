"""Two ways to find a sustained cycle in an error: one for a ragged cycle, and one for a cycle among other upsets."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dapctl.arrays import Array, Indices
from dapctl_transport.health.record import Span
from dapctl_transport.health.series import median, past, regress

_RECENT = 96
"""Rows that give the centre and the size of the cycle."""
_HYSTERESIS = 0.5
"""Of the median distance from the centre."""
_LENGTHS, _PEAKS = 1.0, 0.8
"""The mean of |log ratio| between like half-waves of a sound loop."""
_ALIKE = 0.3
"""That of a cycle, as a share of it."""
_WORST = -1.5
"""No one half-wave counts more against a cycle: a load may step in it."""
_CONVINCING, _CERTAIN = 13.0, 22.0
"""Log-likelihood ratios. Every look tries anew, so within a run of some thousand steps chance may reach 12."""
_KEPT = 12
_FEWEST_ROWS = 6
"""In a period. A faster cycle is left to the finer span, if there is one."""
_FILL = 0.3
"""The least mean height over the peak. Below it are single upsets, however regular."""
_LINE_ROWS, _FEWEST_PERIODS = 256, 6
_PROMINENT = 50.0
"""The power of a line over that of the spectrum around it, if that is well known."""
_FEW_BINS = 4
"""A background that is taken from so few may be low by chance, and a line must stand twice as high."""
_SHARE = 0.6
"""Of the power from half its frequency up."""
_SENSITIVITY = 3.0
"""No sound loop turns a move of the setpoint into so many times as much error."""


@dataclass(frozen=True)
class Cycle:
    span: Span
    starts: Indices
    ends: Indices
    """The rows of the last periods in which the setpoint was still. They overlap by half."""
    peaks: Array
    rows: float
    """In a period."""
    alone: bool
    """No other upsets blur its single periods."""
    certain: bool
    """The evidence is far more than is needed."""

    @property
    def period(self) -> float:
        return self.rows * self.span.stride

    @property
    def amplitude(self) -> float:
        """Of the last few periods."""
        peaks = self.peaks[-6:]
        return median(peaks[1:] + peaks[:-1]) / 2

    def harmonic(self, series: Array, order: int) -> Array:
        """The complex amplitude of a harmonic in each of those periods."""
        starts, ends = self.starts, self.ends
        rows = np.arange(starts[0], ends[-1])
        inside, lengths = (starts[:, None] <= rows) & (rows < ends[:, None]), (ends - starts)[:, None]
        waves = inside * np.exp(-2j * np.pi * order * (rows - starts[:, None]) / lengths)
        found: Array = 2 * waves @ (series[rows] - series[rows].mean()) / lengths[:, 0]
        return found


def cycle(spans: list[Span], i: int, least: float) -> Cycle | None:
    """One that goes on now, with an amplitude over `least`, and that the setpoint does not cause."""
    for span in spans:
        if len(span) < _FEWEST_PERIODS * _FEWEST_ROWS or np.ptp(span.errors[-_RECENT:, i]) < 2 * least:
            continue
        for search in partial(_by_half_waves, least=least), _by_spectrum:
            found = search(span, i)
            if found and found.amplitude > least and (span.stride == 1 or found.rows >= _FEWEST_ROWS):
                return found
    return None


def _by_half_waves(span: Span, i: int, least: float) -> Cycle | None:
    """In a cycle, each half-wave lasts about as long, and reaches about as far, as the last on the same side.

    In noise, and in a response that dies out, it does not. The log-likelihood ratio of the two is summed from the
    newest half-wave back, so a clean cycle is found after a few periods, and a ragged one after more.
    """
    errors = span.errors[:, i] - _centre(span.errors[-_RECENT:, i])
    sizes = np.abs(errors)
    typical = median(sizes[-_RECENT:])
    beyond = np.flatnonzero(sizes > _HYSTERESIS * typical)
    crossings = beyond[1:][np.diff(errors[beyond] > 0)]
    if len(crossings) < 7:
        return None
    lengths, peaks = np.diff(crossings), np.maximum.reduceat(sizes, crossings)[:-1]
    if len(span) - crossings[-1] > 2 * lengths[-4:].max() + 1:
        return None

    slopes = np.diff(span.setpoints[:, i], prepend=span.setpoints[0, i])
    led = np.add.reduceat(np.abs(slopes - median(slopes)), crossings - 1)[:-1] > peaks / 4
    scores = np.maximum(_alike(lengths, _LENGTHS, 0.5 / lengths[2:]) + _alike(peaks, _PEAKS, 0.0), _WORST)
    flicker = peaks[2:] + peaks[1:-1] < least  # A sensor's last digit makes peaks alike without any cycle.
    scores[flicker] = np.minimum(scores[flicker], 0.0)
    scores[led[2:] | led[1:-1] | led[:-2]] = 0.0
    totals = np.cumsum(scores[::-1])
    count = int(totals.argmax()) + 3
    if totals.max() < _CONVINCING or totals[:count].min() < 3 * _WORST:
        return None
    crossings, free = crossings[-count - 1 :], ~led[-count:]
    starts, ends = (rows[free[1:] & free[:-1]][-_KEPT:] for rows in (crossings[:-2], crossings[2:]))
    found = Cycle(
        span,
        starts,
        ends,
        peaks[-count:][free],
        median(ends - starts),
        alone=True,
        certain=totals.max() > _CERTAIN,
    )
    fill = np.add.reduceat(sizes, crossings)[:-1] / lengths[-count:] / peaks[-count:]
    return found if median(fill) >= _FILL else None


def _by_spectrum(span: Span, i: int) -> Cycle | None:
    """A sharp line in the spectrum of the error, less the response to the setpoint, with a steady size."""
    errors, setpoints = span.errors[-_LINE_ROWS:, i], span.setpoints[-_LINE_ROWS:, i]
    rows, window = len(errors), np.hanning(len(errors))
    errors, setpoints = errors - errors.mean(), setpoints - setpoints.mean()
    rest = regress(past(setpoints, 7), errors)[1] if np.ptp(setpoints) else errors
    power = np.abs(np.fft.rfft((rest - rest.mean()) * window)) ** 2
    k = _FEWEST_PERIODS + int((power * np.arange(len(power)))[_FEWEST_PERIODS:].argmax())
    width = 1 + (k + 10) // 20
    line, around = power[k - width : k + width + 1], (power[k // 2 : k - width], power[k + width + 1 : 2 * k])
    background = max(median(side) for side in around if len(side)) * (1 + _FEW_BINS / len(around[0]))
    if power[k] <= _PROMINENT * background or line.sum() < _SHARE * power[k // 2 :].sum():
        return None
    period = rows * line.sum() / (line @ np.arange(k - width, k - width + len(line)))
    wave = np.exp(-2j * np.pi * np.arange(rows) / period)
    if abs(errors * window @ wave) < _SENSITIVITY * abs(setpoints * window @ wave):
        return None
    sizes = np.array([2 * abs(part.mean()) for part in np.array_split(rest * wave, 4)])
    if sizes[1:].min() < sizes.max() / 2:
        return None
    crossings = np.round(rows - period / 2 * np.arange(min(_KEPT + 2, int(2 * rows / period)))[::-1]).astype(np.intp)
    return Cycle(span, crossings[:-2], crossings[2:], sizes[1:], period, alone=False, certain=True)


def _centre(errors: Array) -> float:
    """Midway between the two sides, however long each lasts."""
    ordered = np.sort(errors)
    return float(ordered[len(ordered) // 6] + ordered[-1 - len(ordered) // 6]) / 2


def _alike(values: Array, in_noise: float, rounding: Array | float) -> Array:
    """The log-likelihood ratio of two Laplace laws, for each value over the last but one."""
    distance, near = np.abs(np.log(values[2:] / values[:-2])), np.minimum(_ALIKE * in_noise + rounding, 0.8 * in_noise)
    ratio: Array = np.log(in_noise / near) - distance * (1 / near - 1 / in_noise)
    return ratio
