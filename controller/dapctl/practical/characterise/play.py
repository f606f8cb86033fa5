"""The search for an actuator's play. The likelihood is not smooth in it, so it is tried on grids."""

import math
from dataclasses import replace

import numpy as np

from dapctl.arrays import Array
from dapctl.nonlinear.characteriser import Characteriser
from dapctl.nonlinear.stem import Stem
from dapctl.practical.characterise.climb import with_fresh_delays
from dapctl.practical.characterise.trial import Trial, path_of
from dapctl.practical.identify.search import rough_loss

_BANDS = 0.04 * 1.7 ** np.arange(7)
_RATES = 0.02 * 1.8 ** np.arange(8)
_STEPS = 0.05, 2.5
"""All in probe sizes."""
_SLIPS = 0.0, 0.5, 1.0, 1.5, 2.2, 3.2
"""Over the travel that is lost, which is found first."""
_SPARE_LAGS = 12
_BINS = 2048
_NUDGES = 0.2, 0.07, 0.02
_WORTHWHILE = 2.0


def with_more_play(trial: Trial, j: int) -> Trial | None:
    """Under the stem with one more kind of play that promises most, if any does."""
    stem, unit = trial.characteriser.drives[j].stem or Stem(), trial.signals.scale[trial.characteriser.inputs[j]]
    bands = [] if stem.band else (unit * _BANDS).tolist()
    stems: list[Stem | None] = [replace(stem, band=band, jump=share * band) for band in bands for share in (0, 0.8)]
    if not stem.step and (grid := _grid(trial, j, unit)):
        stems.append(replace(stem, step=grid[0], origin=grid[1]))
    gains = _gains(trial, j, stems) if stems else np.zeros(0)
    found = [with_stem(trial, j, stems[k]) for k in np.argsort(-gains)[:2] if gains[k] > _WORTHWHILE]
    if stem.rate == math.inf and (slow := _slowed(trial, j, stem, unit)):
        found.append(slow)
    return min(found, key=lambda one: one.loss, default=None)


def _slowed(trial: Trial, j: int, stem: Stem, unit: float) -> Trial | None:
    """A linear fit takes a slow stem for a long lag, so each rate is judged by a fit of its own."""
    now, signals = trial.characteriser, trial.signals
    lags = _SPARE_LAGS + max(sum(window) for fit in trial.fits.values() for window in fit.structure.windows)

    def at(rate: float) -> Characteriser:
        return now.with_drive(j, replace(now.drives[j], stem=replace(stem, rate=rate)))

    def loss(rate: float) -> float:
        return sum(rough_loss(series, lags) for series in signals.series(at(rate), trial.fits).values())

    fastest = min(signals.plant.u_rate[j], float(np.abs(np.diff(signals.ticks.applied[:, j])).max()))
    losses = {rate: loss(rate) for rate in (unit * _RATES).tolist() if rate < fastest}
    if not losses or losses[rate := min(losses, key=losses.__getitem__)] > loss(math.inf) - _WORTHWHILE:
        return None
    return trial.under(at(min((rate, rate * 0.8, rate * 1.25), key=loss))).each(with_fresh_delays)


def refined(trial: Trial, j: int) -> Trial:
    """With the stem's numbers improved by a compass search, and without any kind of play that the ticks refute."""
    drive = trial.characteriser.drives[j]
    stem, usual = drive.stem, float(np.median(trial.signals.ticks.applied[:, j]))
    for nudge in _NUDGES:
        for _ in range(3):
            if stem is None:
                break
            stems = _neighbours(stem, nudge, usual)
            if (gains := _gains(trial, j, stems)).max() < _WORTHWHILE:
                break
            tried = with_stem(trial, j, best := stems[int(gains.argmax())])
            if not tried.loss < trial.loss:
                break
            trial, stem = tried, best
    return trial


def with_stem(trial: Trial, j: int, stem: Stem | None) -> Trial:
    """The coefficients follow, by least squares."""
    characteriser, changes = trial.characteriser, {}
    for i, column in _columns(trial, j, [stem]).items():
        fit = trial.fits[i]
        changes[i] = -fit.posterior @ (fit.sensitivities.T @ column[:, 0]) / fit.variance
    changed = characteriser.with_drive(j, replace(characteriser.drives[j], stem=stem))
    return min(trial.under(changed, changes), trial.under(changed), key=lambda one: one.loss)


def _neighbours(stem: Stem, nudge: float, usual: float) -> list[Stem | None]:
    stems = []
    for change in nudge, -nudge:
        if stem.band:
            more = change * stem.band
            stems.append(replace(stem, band=stem.band + more, jump=min(stem.jump, stem.band + more)))
            stems.append(replace(stem, band=stem.band + more, jump=max(stem.jump + more, 0.0)))
            stems.append(replace(stem, jump=min(max(stem.jump + more, 0.0), stem.band)))
        if stem.rate < math.inf:
            stems.append(replace(stem, rate=stem.rate * (1 + change)))
        if stem.step:
            origin = stem.origin + stem.step * round((usual - stem.origin) / stem.step)
            stems.append(replace(stem, step=stem.step * (1 + change / 10), origin=origin))
            stems.append(replace(stem, origin=origin + change * stem.step / 2))
    if nudge == _NUDGES[0]:
        lost = stem.band - stem.jump
        stems += [replace(stem, band=lost * (1 + share), jump=lost * share) for share in _SLIPS if lost]
        stems += [replace(stem, band=0.0, jump=0.0), replace(stem, rate=math.inf), replace(stem, step=0.0, origin=0.0)]
    return [one if one != Stem() else None for one in stems if one != stem]


def _columns(trial: Trial, j: int, stems: list[Stem | None]) -> dict[int, Array]:
    now, signals = trial.characteriser, trial.signals
    actions = [signals.action(now.with_drive(j, replace(now.drives[j], stem=stem)), j) for stem in stems]
    changes = np.column_stack(actions) - signals.action(now, j)[:, None]
    return {i: trial.by_action(i, j, changes) for i in trial.fits}


def _gains(trial: Trial, j: int, stems: list[Stem | None]) -> Array:
    gains = np.zeros(len(stems))
    for i, J in _columns(trial, j, stems).items():
        fit = trial.fits[i]
        cross = fit.sensitivities.T @ J
        squares = (J * J).sum(0) - (cross * (fit.posterior @ cross)).sum(0) / fit.variance
        gains += (fit.innovations @ J - squares / 2) / fit.variance
    return gains


def _grid(trial: Trial, j: int, unit: float) -> tuple[float, float] | None:
    """The step and the origin of the rounding whose error, a sawtooth in the command, the innovations follow best."""
    commands = trial.signals.ticks.applied[:, j]
    low, span, pull = float(commands.min()), float(np.ptp(commands)), np.zeros(len(commands))
    if span < 4 * _STEPS[0] * unit:
        return None
    for fit in trial.fits.values():
        taps = np.convolve(path_of(fit, j), fit.series.difference)
        multipliers = fit.covariance.multipliers(fit.innovations) * fit.series.usable / fit.variance
        pull += np.convolve(multipliers[::-1], taps)[: len(pull)][::-1]
    bins = np.round((commands - low) / span * (_BINS - 1)).astype(int)
    spectrum = np.fft.rfft(np.bincount(bins, pull, _BINS), 32 * _BINS)
    waves = np.arange(len(spectrum)) * (_BINS - 1) / (32 * _BINS * span)
    fair = (waves * _STEPS[0] * unit < 1) & (waves * min(_STEPS[1] * unit, span / 3) > 1)
    if not fair.any():
        return None
    k = int((np.abs(spectrum) * fair).argmax())
    step = 1 / float(waves[k])
    return step, low + step * (0.25 - float(np.angle(spectrum[k])) / (2 * math.pi))
