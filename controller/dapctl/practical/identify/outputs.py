"""The fit for a process loop: each output on its own, with dead times, hidden states, sensor noise and loads."""

from dataclasses import dataclass, replace

import numpy as np

from dapctl.arrays import Array, Mask
from dapctl.model import UPSET_OVER_MEAN, Model, Noise
from dapctl.nonlinear.characteriser import Characteriser
from dapctl.nonlinear.curve import Curve
from dapctl.practical.history import Ticks
from dapctl.practical.identify.fit import Fit
from dapctl.practical.identify.free import boxes_of, fit_free, hidden_effects
from dapctl.practical.identify.jumps import fit_with_jumps
from dapctl.practical.identify.likelihood import Series
from dapctl.practical.identify.regression import signal_scale
from dapctl.practical.identify.transfer import Guess, Transfer
from dapctl.practical.identify.upsets import reversible_shares, variances
from dapctl.practical.screening import resolution
from dapctl.practical.settings import Settings

FEWEST_READINGS = 8

_LEAST_VARIANCE = 1e-6
"""No sensor is taken to be better than a thousandth of its signal's spread."""
_CLEARLY = 0.02
"""Log odds a tick by which the entrant of any shape must win, as it can also imitate a load."""
_LOAD_TICKS = 256
_PRESENT = 32
"""The operating point is the mean of so many last ticks."""


@dataclass(frozen=True)
class Guesses:
    outputs: tuple[Guess | None, ...]
    scale: Array
    free: tuple[Guess | None, ...] = ()
    """Where the entrant of any shape won."""
    characteriser: Characteriser | None = None

    def rescaled(self, i: int, scale: Array) -> tuple[Guess | None, Guess | None]:
        ratio = self.scale / scale

        def one(guess: Guess) -> Guess:
            drives = len(self.outputs) + np.array([box[0] for box in boxes_of(guess.structure)], dtype=int)
            factors = np.r_[np.ones(guess.structure.order), ratio[i] / ratio[drives]]
            return replace(guess, coefficients=guess.coefficients * factors)

        usual, free = self.outputs[i], self.free[i] if self.free else None
        return usual and one(usual), free and one(free)

    def improved(self, characteriser: Characteriser, winners: dict[int, Transfer]) -> "Guesses":
        usual, free = list(self.outputs), list(self.free)
        for i, fit in winners.items():
            (free if free[i] else usual)[i] = Guess.of(fit)
        return Guesses(tuple(usual), self.scale, tuple(free), characteriser or None)


@dataclass(frozen=True)
class Entrants:
    """One output's fits."""

    series: Series
    """Without the load's modes."""
    usual: Transfer
    """With one dead time for each drive."""
    free: Transfer | None
    jumps: float
    """The variance that jumps add to the output in a tick."""

    @property
    def winner(self) -> Transfer:
        bar = self.usual.loss - _CLEARLY * self.series.count
        return self.free if self.free and self.free.loss < bar else self.usual


@dataclass(frozen=True)
class OutputFit:
    fit: Fit
    entrants: dict[int, Entrants]
    """By output. A sensor with too few readings has none."""
    stretch: Array
    """At each tick, the sum of the logs of the slopes of the outputs' curves."""

    @property
    def guesses(self) -> Guesses:
        found = [self.entrants.get(i) for i in range(self.fit.model.states)]
        free = tuple(Guess.of(one.winner) if one and one.winner is one.free else None for one in found)
        usual, model = tuple(Guess.of(one.usual) if one else None for one in found), self.fit.model
        return Guesses(usual, model.scale, free, model.characteriser)

    @property
    def scored(self) -> Mask:
        """The ticks on which every output has a likelihood."""
        scored: Mask = np.isfinite(self.fit.innovations.sum(1))
        return scored

    def loss(self, scored: Mask) -> float:
        """The description length of the readings on these ticks, in nats and plant units."""
        units = scored.sum() * np.log(self.fit.model.scale[: self.fit.model.states]).sum() - self.stretch[scored].sum()
        noise = len(self.entrants) * np.log(scored.sum())  # Two more variances an output than a regression has.
        winners = (one.winner for one in self.entrants.values())
        return float(units + noise + sum(one.losses[scored].sum() + one.price for one in winners))


def fit_outputs(ticks: Ticks, guesses: Guesses | None, settings: Settings, *, search: bool) -> OutputFit | None:
    """None if no sensor has enough readings. Without `search`, only structures near the guesses are tried."""
    characteriser = guesses.characteriser or None if guesses else None
    dx, straight = ticks.plant.states, ticks.straightened(characteriser)
    signals, curves = (
        np.hstack([straight.readings, straight.drives]),
        characteriser.curves if characteriser else [None] * dx,
    )
    columns = [column[np.isfinite(column)] for column in signals.T]
    centre = np.array([column[-_PRESENT:].mean() if len(column) else 0.0 for column in columns])
    scale = signal_scale(np.array([column.std() if len(column) else 0.0 for column in columns]), centre)
    scale[dx : dx + ticks.plant.inputs] = settings.unit
    x, drives = np.hsplit((signals - centre) / scale, [dx])
    entrants, stretch = {}, np.zeros(len(ticks))
    for i in range(dx):
        if len(columns[i]) >= FEWEST_READINGS:
            logs = np.log(curve.slopes)[curve.pieces(ticks.filled[:, i])] if (curve := curves[i]) else np.zeros(1)
            rounding = (resolution(ticks.readings[:, i]) * np.exp(logs.mean()) / scale[i]) ** 2 / 12
            stretch += logs
            guess, free = guesses.rescaled(i, scale) if guesses else (None, None)
            windows = [window for one in (guess, free) if one for window in one.structure.windows]
            blind = ticks.blinded(max(map(sum, windows), default=0))
            one = Series.of(x[:, i], drives, ticks.linked, blind, max(rounding, _LEAST_VARIANCE))
            one = replace(
                one, held=any(row[i] for row in settings.plant.gain), noise=noise_shape(curve, ticks.filled[:, i])
            )
            if one.count >= FEWEST_READINGS:
                one, usual, jumps = fit_with_jumps(one, guess, search=search)
                entrants[i] = Entrants(
                    one, usual, fit_free(one, usual, free.on(one) if free else None, search=search), jumps
                )
    if not entrants:
        return None
    jumped = np.array([entrants[i].jumps if i in entrants else 0.0 for i in range(dx)])
    fit = _as_fit({i: one.winner for i, one in entrants.items()}, jumped, drives, centre, scale, settings)
    if any(one.free and one.winner is one.usual for one in entrants.values()):
        others = {i: one.free or one.usual for i, one in entrants.items()}
        fit = replace(fit, rival=_as_fit(others, jumped, drives, centre, scale, settings).model)
    return OutputFit(replace(fit, model=replace(fit.model, characteriser=characteriser)), entrants, stretch)


def noise_shape(curve: Curve | None, x: Array) -> Array | None:
    """The variance of each straightened reading, over their geometric mean. None if it is the same everywhere."""
    if curve is None:
        return None
    logs = curve.log_noise(x)
    variances: Array = np.exp(2 * (logs - logs.mean()))
    return variances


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
    hidden = np.zeros((dx, du))
    reversible = reversible_shares(
        centre[dx : dx + du] + settings.unit * np.median(drives[-_LOAD_TICKS:, :du], axis=0), settings
    )
    for i, one in transfers.items():
        n, modes = one.structure.order, one.series.modes
        runs = [(i + k * dx, dx, 1) for k in range(n)]
        runs += [(order * dx + first * m + j, m, width) for j, first, width in boxes_of(one.structure)]
        layout = np.zeros((p, len(runs)))
        for column, (first, stride, width) in zip(layout.T, runs, strict=True):
            # A(q) and B(q) both take on the factor F(q).
            column[first::stride][: width + len(modes) - 1] = np.convolve(np.ones(width), modes)
        coefficients[i], posterior[i] = layout @ one.coefficients, layout @ one.posterior @ layout.T
        coefficients[i, i : (len(modes) - 1) * dx : dx] -= modes[1:]
        a, b = coefficients[i, i : order * dx : dx], coefficients[i, order * dx :].reshape(lags, m)
        hidden[i] = hidden_effects(one)[:du]
        scored, spreads = one.series.scored, np.exp(one.covariance.log_spreads)
        scatter[i] = one.variance * np.quantile(spreads[scored], 0.25) ** 2
        innovations[scored, i] = one.innovations[scored] * np.sqrt(scatter[i] / one.variance)
        load[i] = _present_load(a, b, one.covariance.smoothed(one.innovations), drives)
        quiet[i], upset[i] = variances(one, b[:, :du], reversible, settings.reach)
    a, b = coefficients[:, : order * dx], coefficients[:, order * dx :]
    ordinary, stepped = (Noise(np.diag(table[:, 0]), np.diag(table[:, 1]), table[:, 2]) for table in (quiet, upset))
    stepped = replace(stepped, jump=UPSET_OVER_MEAN * jumps)
    model = Model(
        np.array(np.hsplit(a, order)), np.array(np.hsplit(b, lags)), load, centre, scale, du, ordinary, stepped
    )
    inverse_gram = np.tensordot(1 / scatter, posterior, 1) / len(transfers)
    count = max(one.series.count for one in transfers.values())
    return Fit(model, posterior, inverse_gram, np.diag(scatter), np.zeros(p), innovations, count, True, hidden)


def _present_load(a: Array, b: Array, z: Array, drives: Array) -> float:
    """What the equation leaves over on the last ticks, with z smoothed."""
    padded = np.pad(drives, ((len(b) - 1, 0), (0, 0)), mode="edge")
    pushed = sum(np.convolve(drive, path, "valid") for drive, path in zip(padded.T, b.T, strict=True))
    return float(np.mean((np.convolve(z, [1.0, *-a])[: len(z)] - pushed)[len(a) :][-_LOAD_TICKS:]))
