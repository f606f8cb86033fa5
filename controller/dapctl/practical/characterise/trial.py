"""A characteriser on trial: the transfer functions of the ticks as it straightens them, and their likelihood."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dapctl.arrays import Array
from dapctl.nonlinear.characteriser import Characteriser, Drive
from dapctl.nonlinear.stem import Stem
from dapctl.practical.history import Ticks
from dapctl.practical.identify.free import boxes_of
from dapctl.practical.identify.likelihood import LAGS, Series
from dapctl.practical.identify.outputs import OutputFit, noise_shape
from dapctl.practical.identify.transfer import Transfer

_FASTEST, _SLOWEST = 0.5, 0.998


class Signals:
    """The raw ticks, and their series under any characteriser. All share the scale and the usable ticks of one fit."""

    def __init__(self, ticks: Ticks, outputs: OutputFit) -> None:
        self.ticks, self.plant, model = ticks, ticks.plant, outputs.fit.model
        self.centre, self.scale = model.centre, model.scale
        self.plain = {i: one.series for i, one in outputs.entrants.items()}
        self._positions: dict[tuple[int, Stem | None], Array] = {}

    def positions(self, j: int, stem: Stem | None) -> Array:
        if (j, stem) not in self._positions:
            self._positions[j, stem] = Drive(stem).positions(self.ticks.applied[:, j], self.ticks.linked)
        return self._positions[j, stem]

    def action(self, characteriser: Characteriser, j: int) -> Array:
        """Scaled."""
        drive, ticks, inputs = characteriser.drives[j], self.ticks, characteriser.inputs
        v = drive.straightened(self.positions(j, drive.stem), ticks.conditions, ticks.linked)
        scaled: Array = v / self.scale[inputs[j]]
        return scaled

    def series(self, characteriser: Characteriser, outputs: Iterable[int]) -> dict[int, Series]:
        """Without the load's modes."""
        drives = self.ticks.drives / self.scale[self.plant.states :]
        for j in range(self.plant.inputs):
            drives[:, j] = self.action(characteriser, j)
        found, moves = {}, Series.moves_of(drives, self.ticks.linked)
        for i in outputs:
            x, curve = self.ticks.filled[:, i], characteriser.curves[i]
            z = ((curve(x) if curve else x) - self.centre[i]) / self.scale[i]
            found[i] = replace(self.plain[i], x=z, moves=moves, noise=noise_shape(curve, x))
        return found


@dataclass(frozen=True)
class Trial:
    signals: Signals
    characteriser: Characteriser
    fits: dict[int, Transfer]

    @cached_property
    def loss(self) -> float:
        """The description length of the raw readings, given the characteriser."""
        loss = sum(fit.loss for fit in self.fits.values())
        for i, fit in self.fits.items():
            if curve := self.characteriser.curves[i]:
                scored = self.signals.ticks.filled[self.signals.plain[i].scored, i]
                count = fit.series.count + fit.series.spared
                loss -= count * float(np.log(curve.slopes)[curve.pieces(scored)].mean())
        return loss if math.isfinite(loss) else math.inf

    def under(self, characteriser: Characteriser, changes: dict[int, Array] | None = None) -> "Trial":
        """The same fits, with these `changes` of their coefficients, on the ticks as another one straightens them."""
        series, fits = self.signals.series(characteriser, self.fits), {}
        for i, fit in self.fits.items():
            coefficients = fit.coefficients + (changes[i] if changes else 0.0)
            fits[i] = replace(fit, series=series[i].with_modes(fit.series.modes), coefficients=coefficients)
        return Trial(self.signals, characteriser, fits)

    def each(self, improve: Callable[[Transfer], Transfer]) -> "Trial":
        return replace(self, fits={i: improve(fit) for i, fit in self.fits.items()})

    def lags(self, j: int) -> list[float]:
        """The two longest time constants of the output that input j moves most, in ticks; or the only one."""
        main = max(self.fits.values(), key=lambda fit: np.abs(path_of(fit, j)).sum() / math.sqrt(fit.variance))
        poles = sorted({min(abs(pole), _SLOWEST) for pole in main.poles if pole.real > _FASTEST}, reverse=True)
        return [-1 / math.log(pole) for pole in poles[:2] or [_FASTEST]]

    def dead_time(self, j: int) -> int:
        """The shortest of input j."""
        return min(
            (int(lags[0]) for fit in self.fits.values() if len(lags := np.flatnonzero(path_of(fit, j)))), default=0
        )

    def by_action(self, i: int, j: int, changes: Array) -> Array:
        """What these columns of changes of the scaled action j take away from the innovations of output i."""
        fit, moves = self.fits[i], np.diff(changes, axis=0, prepend=changes[:1]) * self.signals.ticks.linked[:, None]
        return fit.covariance.whiten(_filtered(np.convolve(path_of(fit, j), fit.series.modes), moves))

    def by_reading(self, i: int, changes: Array) -> Array:
        """And those of its own scaled readings."""
        fit = self.fits[i]
        return -fit.covariance.whiten(_filtered(fit.sensor.polynomial, changes))


def path_of(fit: Transfer, j: int) -> Array:
    """The coefficients of b for a drive, by lag."""
    path = np.zeros(LAGS)
    for (drive, first, width), height in zip(boxes_of(fit.structure), fit.coefficients[len(fit.a) :], strict=True):
        path[first : first + width] += height * (drive == j)
    return path


def _filtered(taps: Array, columns: Array) -> Array:
    filtered = np.zeros(columns.shape)
    for lag in np.flatnonzero(taps[: len(columns)]).tolist():
        filtered[lag:] += taps[lag] * columns[: len(columns) - lag]
    return filtered
