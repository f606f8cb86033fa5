"""The fit for a process loop: each output on its own, with dead times, hidden states, sensor noise and loads."""

from dataclasses import dataclass, replace

import numpy as np

from dapctl.arrays import Array, Mask
from dapctl.model import Model, Noise
from dapctl.practical.history import Ticks
from dapctl.practical.identify.fit import Fit
from dapctl.practical.identify.jumps import fit_with_jumps
from dapctl.practical.identify.likelihood import Series
from dapctl.practical.identify.regression import signal_scale
from dapctl.practical.identify.transfer import Guess, Transfer
from dapctl.practical.screening import resolution
from dapctl.practical.settings import Settings

FEWEST_READINGS = 8

_LEAST_VARIANCE = 1e-6
"""No sensor is taken to be better than a thousandth of its signal's spread."""
_BOOST = 10.0
"""The load's variance a tick just after a step, over its mean with the steps counted in."""
_EXPECTED = 5e-4
"""The least such mean, in squared probe sizes: a step of half a probe every 500 ticks."""
_LEAST_DRIFT = 1e-6
"""The ordinary variance, at least, as a share of that after a step."""
_MOST_OVERSHOOT = 100.0
_LOAD_TICKS = 256
_PRESENT = 32
"""The operating point is the mean of so many last ticks."""


@dataclass(frozen=True)
class Guesses:
    outputs: tuple[Guess | None, ...]
    scale: Array

    def rescaled(self, i: int, scale: Array) -> Guess | None:
        if (guess := self.outputs[i]) is None:
            return None
        ratio, lengths = self.scale / scale, [length for _, length in guess.structure.windows]
        factors = np.r_[np.ones(guess.structure.order), np.repeat(ratio[i] / ratio[len(self.outputs) :], lengths)]
        return replace(guess, coefficients=guess.coefficients * factors)


@dataclass(frozen=True)
class OutputFit:
    fit: Fit
    series: dict[int, Series]
    transfers: dict[int, Transfer]
    """By output. A sensor with too few readings has none."""

    @property
    def guesses(self) -> Guesses:
        transfers = map(self.transfers.get, range(self.fit.model.states))
        return Guesses(tuple(Guess.of(one) if one else None for one in transfers), self.fit.model.scale)

    @property
    def scored(self) -> Mask:
        """The ticks on which every output has a likelihood."""
        scored: Mask = np.isfinite(self.fit.innovations.sum(1))
        return scored

    def loss(self, scored: Mask) -> float:
        """The description length of the readings on these ticks, in nats and plant units."""
        units = scored.sum() * np.log(self.fit.model.scale[: self.fit.model.states]).sum()
        noise = len(self.transfers) * np.log(scored.sum())  # Two more variances an output than a regression has.
        return float(units + noise + sum(one.losses[scored].sum() + one.price for one in self.transfers.values()))


def fit_outputs(ticks: Ticks, guesses: Guesses | None, settings: Settings, *, search: bool) -> OutputFit | None:
    """None if no sensor has enough readings. Without `search`, only structures near the guesses are tried."""
    dx, signals = ticks.plant.states, np.hstack([ticks.readings, ticks.drives])
    columns = [column[np.isfinite(column)] for column in signals.T]
    centre = np.array([column[-_PRESENT:].mean() if len(column) else 0.0 for column in columns])
    scale = signal_scale(np.array([column.std() if len(column) else 0.0 for column in columns]), centre)
    scale[dx : dx + ticks.plant.inputs] = settings.unit
    x, drives = np.hsplit((signals - centre) / scale, [dx])
    series, transfers, jumps = {}, {}, np.zeros(dx)
    for i in range(dx):
        if len(columns[i]) >= FEWEST_READINGS:
            rounding = (resolution(columns[i]) / scale[i]) ** 2 / 12
            one = Series.of(x[:, i], drives, ticks.linked, ticks.blind, max(rounding, _LEAST_VARIANCE))
            one = replace(one, held=any(row[i] for row in settings.plant.gain))
            if one.count >= FEWEST_READINGS:
                guess = guesses.rescaled(i, scale) if guesses else None
                series[i], transfers[i], jumps[i] = fit_with_jumps(one, guess, search=search)
    if not transfers:
        return None
    return OutputFit(_as_fit(transfers, jumps, drives, centre, scale, settings), series, transfers)


def _as_fit(
    transfers: dict[int, Transfer], jumps: Array, drives: Array, centre: Array, scale: Array, settings: Settings
) -> Fit:
    dx, m, du = settings.plant.states, settings.drives, settings.plant.inputs
    order = max(one.structure.order + len(one.series.modes) - 1 for one in transfers.values())
    ends = (delay + n + len(one.series.modes) - 1 for one in transfers.values() for delay, n in one.structure.windows)
    lags = max(1, *ends)
    p = order * dx + lags * m
    coefficients, posterior, load = np.zeros((dx, p)), np.zeros((dx, p, p)), np.zeros(dx)
    innovations, scatter = np.full((len(drives), dx), np.nan), np.ones(dx)
    # Each row is (process, drift, sensor). A sensor that is not yet known is taken to read its own load.
    quiet, upset = np.tile([0.0, 1.0, 1.0], (2, dx, 1))
    for i, one in transfers.items():
        n, modes = one.structure.order, one.series.modes
        driven = [(delay + k) * m + j for j, (delay, length) in enumerate(one.structure.windows) for k in range(length)]
        places = np.array([*range(i, n * dx, dx), *(order * dx + place for place in driven)])
        # A(q) and B(q) both take on the factor F(q).
        stride = np.where(places < order * dx, dx, m)
        layout = sum(factor * np.eye(p)[:, places + k * stride] for k, factor in enumerate(modes)) + np.zeros(1)
        coefficients[i], posterior[i] = layout @ one.coefficients, layout @ one.posterior @ layout.T
        coefficients[i, i : (len(modes) - 1) * dx : dx] -= modes[1:]
        a, b = coefficients[i, i : order * dx : dx], coefficients[i, order * dx :].reshape(lags, m)
        scored, spreads = one.series.scored, np.exp(one.covariance.log_spreads)
        scatter[i] = one.variance * np.quantile(spreads[scored], 0.25) ** 2
        innovations[scored, i] = one.innovations[scored] * np.sqrt(scatter[i] / one.variance)
        load[i] = _present_load(a, b, one.covariance.smoothed(one.innovations), drives)
        quiet[i], upset[i] = _variances(one, float(np.abs(b[:, :du].sum(0)).max()), _overshoot(one.paths[:du]))
    a, b = coefficients[:, : order * dx], coefficients[:, order * dx :]
    ordinary, stepped = (Noise(np.diag(table[:, 0]), np.diag(table[:, 1]), table[:, 2]) for table in (quiet, upset))
    stepped = replace(stepped, jump=_BOOST * jumps)
    model = Model(
        np.array(np.hsplit(a, order)), np.array(np.hsplit(b, lags)), load, centre, scale, du, ordinary, stepped
    )
    inverse_gram = np.tensordot(1 / scatter, posterior, 1) / len(transfers)
    count = max(one.series.count for one in transfers.values())
    return Fit(model, posterior, inverse_gram, np.diag(scatter), np.zeros(p), innovations, count, wandering=True)


def _present_load(a: Array, b: Array, z: Array, drives: Array) -> float:
    """What the equation leaves over on the last ticks, with z smoothed."""
    padded = np.pad(drives, ((len(b) - 1, 0), (0, 0)), mode="edge")
    pushed = sum(np.convolve(drive, path, "valid") for drive, path in zip(padded.T, b.T, strict=True))
    return float(np.mean((np.convolve(z, [1.0, *-a])[: len(z)] - pushed)[len(a) :][-_LOAD_TICKS:]))


def _variances(one: Transfer, effect: float, overshoot: float) -> tuple[Array, Array]:
    """(process, drift, sensor) between load steps, and just after one. `effect` is that of a probe on the equation.

    What a step adds is shared between a single push and a lasting one, in the ratio `overshoot`.
    """
    quiet, overall = (
        fit.variance * np.array([fit.ratios.process, fit.ratios.drift, 1.0]) for fit in (one, one.without_steps)
    )
    drift = _BOOST * max(overall[1] / (1 + overshoot**2), _EXPECTED * effect**2)
    quiet[1] = max(quiet[1], _LEAST_DRIFT * drift)
    drift = max(drift, quiet[1])
    return quiet, np.array([max(quiet[0], overall[0], overshoot**2 * drift), drift, quiet[2]])


def _overshoot(paths: list[Array]) -> float:
    """How far the strongest input's step first pushes the equation beyond its lasting push, in multiples of that.

    A load often enters where an input does. Behind a slow zero its step is then mostly a single push, and a filter
    that took that push to last would infer a huge load.
    """
    pushes = max((np.cumsum([0.0, *path]) for path in paths), key=lambda sums: np.abs(sums).max())
    return min(float((pushes / pushes[-1]).max()) - 1, _MOST_OVERSHOOT) if pushes[-1] else 0.0
