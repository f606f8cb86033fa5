"""How each output answers a step of each input or measured disturbance."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from dapctl.arrays import Array, Indices, Mask
from dapctl.config.plant import PlantConfig
from dapctl.config.signals import Signal
from dapctl.linear.ensemble import Ensemble
from dapctl.linear.interval import Interval, band, wide_band
from dapctl.model import Model

Kind = Literal["settles", "returns", "ramps", "oscillates", "unstable", "unclear", "none"]

_NEGLIGIBLE = 0.05
"""A share of a response, or of the largest coefficient, that is not worth a mention."""
_RISE = 1 - 1 / math.e
_SETTLING = 5.0, 7.0
"""Time constants over which a response is followed: if it settles, and if a drift must be told from its tail."""
_SHORTEST_HORIZON = 12
_MANY_DRAWS = 300
_MARGINAL = 1 - 1e-5, 1.001
"""Poles of these sizes count as being on the unit circle."""
_OSCILLATING = 0.03
"""Radians a tick from which a pole on the unit circle is an oscillation."""


@dataclass(frozen=True)
class Response:
    """The change of an output after a step of 1, with the ends of its 95% interval."""

    time: Array
    value: Array
    low: Array
    high: Array


@dataclass(frozen=True)
class Pair:
    """Figures are in the plant's units, and times in seconds, or in ticks if there is no period.

    One that means nothing for this `kind` of response is None.
    """

    cause: Signal
    output: Signal
    kind: Kind
    response: Response = field(repr=False, compare=False)
    gain: Interval | None = None
    """The final change of the output after a step of 1."""
    time_constant: Interval | None = None
    """From the end of the dead time to 63% of that change."""
    dead_time: Interval | None = None
    slope: Interval | None = None
    """Of a response that ramps evenly."""
    peak: Interval | None = None
    """Of a response that overshoots, or returns."""
    dip: Interval | None = None
    """Of a response that first moves the wrong way."""
    doubling_time: Interval | None = None
    """Of an unstable response. Where its interval has no upper end, the plant may just be integrating."""
    cycle_time: Interval | None = None
    """Of an oscillation that may never die down. `gain` is then the level that it swings around."""


def pairs_of(ensemble: Ensemble, model: Model, plant: PlantConfig) -> tuple[Pair, ...]:
    """For each output in turn, every input and then every measured disturbance."""
    found: dict[tuple[int, int], Pair] = {}
    period = plant.period or 1.0
    for own, needed in ensemble.groups():
        group = _Group(ensemble.part(needed), model.exact, period)
        for j, cause in enumerate(plant.u_signals + plant.d_signals):
            ticks, responses = group.ensemble.step_responses(j, group.horizon)
            for i, place in zip(own, np.searchsorted(needed, own), strict=True):
                unit = model.scale[i] / model.scale[model.states + j]
                values = unit * responses[..., place]
                blank = Pair(cause, plant.x_signals[i], "none", Response(period * ticks, values[0], *band(values)))
                found[i, j] = group.described(blank, values, unit * group.ensemble.gains[:, place, j], place, j)
    return tuple(found[key] for key in sorted(found))


class _Group:
    """Outputs that share their modes."""

    def __init__(self, ensemble: Ensemble, exact: bool, period: float) -> None:
        self.ensemble, self._exact, self._period = ensemble, exact, period
        radii = np.abs(ensemble.poles)
        least, most = wide_band(radii)
        self._rates = np.log(np.maximum(radii[:, 0], 1e-9))
        self._unstable, self._may_not_settle = bool(least[0] > _MARGINAL[1]), bool(most[0] > _MARGINAL[0])
        self._oscillating = abs(np.angle(ensemble.poles[0, 0])) > _OSCILLATING
        settling = _SETTLING[self._may_not_settle] / -math.log(radii[0, most <= _MARGINAL[0]].max(initial=1e-9))
        if self._unstable:
            span = max(2 / self._rates[0], 2.0)
        else:  # No member may grow beyond all measure.
            span = max(min(settling, 50 / max(self._rates.max(), 1e-9)), _SHORTEST_HORIZON)
        self.horizon = ensemble.b.shape[1] + math.ceil(span)

    def described(self, pair: Pair, values: Array, gains: Array, i: int, j: int) -> Pair:
        """`values` are the members' responses, and `gains` their steady gains if they are stable."""
        if not values[0].any():
            return replace(pair, gain=Interval(0.0, None, None))
        clear, time = np.flatnonzero(_significant(values)), pair.response.time
        if not len(clear):
            return replace(pair, kind="unclear", gain=None if self._may_not_settle else Interval.of(gains))
        pair = replace(pair, dead_time=self._dead_time(i, j, time[clear[0]]))
        if not self._may_not_settle:
            return self._settled(pair, values, gains, clear)
        if self._unstable:
            return self._growing(pair)
        if self._oscillating:
            turn = 2 * math.pi * self._period / np.maximum(np.abs(np.angle(self.ensemble.poles[:, 0])), 1e-300)
            return replace(pair, kind="oscillates", gain=Interval.of(gains), cycle_time=Interval.of(turn))
        drift = values[:, -1] - values[:, np.searchsorted(time, 0.75 * time[-1])]
        gains = np.where(self._rates < 0, gains, np.copysign(math.inf, drift))
        if _significant(drift) and abs(drift[0]) > _NEGLIGIBLE / 4 * np.abs(values[0]).max():
            return self._ramping(pair, values, gains)
        # If the slowest mode is an integrator, this pair has no part in it, and its steady gain is 0 / 0.
        apart = self._rates[0] * self.horizon > -1
        return self._settled(pair, values, values[:, -1] if apart else gains, clear)

    def _growing(self, pair: Pair) -> Pair:
        with np.errstate(divide="ignore"):
            doubling = self._period * math.log(2) / np.maximum(self._rates, 0.0)
        return replace(pair, kind="unstable", doubling_time=Interval.of(doubling))

    def _settled(self, pair: Pair, values: Array, gains: Array, clear: Indices) -> Pair:
        assert pair.dead_time is not None
        gain, highest = Interval.of(gains), values[:, np.abs(values[0]).argmax()]
        if abs(gain.value) < (2 * _NEGLIGIBLE if _significant(gains) else 0.5) * abs(highest[0]):
            return replace(pair, kind="returns", gain=gain, peak=Interval.of(highest))
        shares = values / gains[:, None]
        rise = Interval.of(np.maximum(_rise_times(pair.response.time, shares) - pair.dead_time.value, 0.0))
        if rise.low is not None and rise.high is not None and not self._exact:
            # The data fix the sum of the two times better than either.
            rise = replace(rise, low=max(rise.low - self._period / 2, 0.0), high=rise.high + self._period / 2)
        early = np.r_[0, clear[clear < (shares[0] >= _RISE).argmax()]]
        top, bottom = shares[0].argmax(), early[shares[0, early].argmin()]
        overshoots = shares[0, top] > 1 + _NEGLIGIBLE and _significant(values[:, top] - gains)
        peak = Interval.of(values[:, top]) if overshoots else None
        dip = Interval.of(values[:, bottom]) if shares[0, bottom] < -_NEGLIGIBLE else None
        return replace(pair, kind="settles", gain=gain, time_constant=rise, peak=peak, dip=dip)

    def _ramping(self, pair: Pair, values: Array, gains: Array) -> Pair:
        """An integrator cannot be told from a lag that is longer than the data show, so both readings are given."""
        assert pair.dead_time is not None
        time = pair.response.time
        slopes = np.diff(values) / np.diff(time)
        middle = min(int(np.searchsorted(time, (pair.dead_time.value + time[-1]) / 2)), slopes.shape[1] - 1)
        if abs(slopes[0, -1]) > 1.3 * abs(slopes[0, middle]):
            return self._growing(pair) if self._rates[0] > math.log(_MARGINAL[1]) else replace(pair, kind="ramps")
        with np.errstate(divide="ignore"):
            gain, lag = _unbounded(gains), _unbounded(self._period / np.maximum(-self._rates, 0.0))
        # A long lag has already taken a little off the slope.
        since = (time[-1] - pair.dead_time.value) / self._period
        slope = Interval.of(slopes[:, -1] * np.exp(-self._rates * since))
        return replace(pair, kind="ramps", gain=gain, time_constant=lag, slope=slope)

    def _dead_time(self, i: int, j: int, evident: float) -> Interval:
        """`evident` is the time at which the response is first clear of zero."""
        b, period = self.ensemble.b[..., j], self._period
        large = np.abs(b[0]) > _NEGLIGIBLE * np.abs(b[0]).max(0)
        acts = large & _significant(b)
        # An output that is reached only through others waits as long as the first of those.
        ticks = next(int(found.argmax()) for found in (acts[:, i], acts.any(1), large.any(1)) if found.any())
        ticks = min(ticks, round(evident / period) - 1)
        if len(b) == 1:
            return Interval(period * ticks, None, None)
        if self._exact:
            return Interval(*[period * ticks] * 3)
        # The draws all share one dead time, which the fit chose in whole ticks.
        low = min(int(b[0, :, i].astype(bool).argmax()), ticks - 1)
        return Interval(period * ticks, period * max(low, 0), max(period * (ticks + 1), evident - period))


def _significant(values: Array) -> Mask:
    """Whether each entry stands out from its uncertainty."""
    low, high = wide_band(values)
    clear: Mask = (low > 0) | (high < 0)
    if len(values) > _MANY_DRAWS:  # A skewed spread may reach far to one side, and never to the other.
        clear = clear | (values > 0).all(0) | (values < 0).all(0)
    return clear


def _unbounded(values: Array) -> Interval:
    interval = Interval.of(values)
    if interval.high is None:
        return interval
    return replace(interval, high=math.inf) if interval.value > 0 else replace(interval, low=-math.inf)


def _rise_times(time: Array, shares: Array) -> Array:
    """When each row first reaches 63%. Between two points, what is left decays as it does in a first-order lag."""
    reached, rows = shares >= _RISE, np.arange(len(shares))
    after = np.maximum(reached.argmax(1), 1)
    before, left = 1 - shares[rows, after - 1], 1 - shares[rows, after]
    with np.errstate(all="ignore"):  # Nothing is left of a response that overshoots at once; that is taken as a line.
        part = np.where(left > 0, (np.log(before) + 1) / np.log(before / left), (before - 1 + _RISE) / (before - left))
    return np.where(reached.any(1), time[after - 1] + part * (time[after] - time[after - 1]), math.inf)
