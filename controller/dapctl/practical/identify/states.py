"""The fit for a plant whose readings are its state: all outputs at once, on the last few ticks."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from dapctl.arrays import Array, Mask
from dapctl.model import Model, Noise
from dapctl.practical.history import Archive, Cut, Record, Ticks, high_pass
from dapctl.practical.identify.change import find_change
from dapctl.practical.identify.fit import Fit
from dapctl.practical.identify.likelihood import LAGS
from dapctl.practical.identify.order import best_lags, best_retention, filtered
from dapctl.practical.identify.regression import Regression, regress
from dapctl.practical.identify.steps import levelled, load_steps
from dapctl.practical.settings import Settings

_FEWEST_ROWS = 3
_ACROSS_STEPS = 0.4
"""The retention at which rows with a step of the load among them are archived."""
_UPSET_DRIFT = 0.25
"""The load's variance a tick just after a step, as a share of the noise's."""
_LEAST_SHARE = 1e-6
"""Of each reading's noise that is its own, even if another sensor always reads the same."""
_SLOWEST = 4096
"""Ticks, at least, over which a load that seems constant is averaged."""
_PATTERN = 4.0
"""Standard errors at which a correlation of the residuals with the past counts as real."""


@dataclass(frozen=True)
class StateFit:
    fit: Fit
    retention: float
    parameters: float
    cut: Cut | None

    def loss(self, scored: Mask, *, trusted: bool) -> float:
        """The description length of the readings on these ticks, in nats and plant units.

        A fit that is `trusted` pays only Akaike's price for its coefficients, as it has no structure to guess.
        """
        errors, dx = self.fit.innovations[scored], self.fit.model.states
        freedom = max(len(errors) - self.parameters / dx, 1.0)
        covariance = errors.T @ errors / freedom
        covariance += np.diag(dx / len(errors) ** 2 * np.diag(covariance) + 1e-8)
        volume = np.linalg.slogdet(covariance)[1] / 2 + np.log(self.fit.model.scale[:dx]).sum()
        size = self.parameters + dx * (dx + 1) / 2
        return float(len(errors) * volume + freedom * dx / 2 + size * (1 if trusted else np.log(len(errors)) / 2))

    def adequate(self, ticks: Ticks) -> bool:
        """Whether the residuals are white, and owe nothing to older inputs: the usual test of a model's structure."""
        known = np.isfinite(self.fit.innovations)
        if known.sum() < 0.8 * np.isfinite(ticks.readings).sum() - 4 * known.shape[1]:
            return False
        errors, drives = np.where(known, self.fit.innovations, 0.0), ticks.drives - ticks.drives.mean(0)
        size = fft.next_fast_len(len(errors) + LAGS, real=True)
        spectra = [fft.rfft(part / np.sqrt((part**2).sum(0) + 1e-300), size, axis=0) for part in (errors, drives)]
        products = np.hstack([np.abs(spectra[0]) ** 2, *(spectra[0] * other[:, None].conj() for other in spectra[1].T)])
        correlations = fft.irfft(products, size, axis=0)[1:LAGS]
        bar = np.sqrt(_PATTERN**2 + 2 * np.log(products.shape[1] / 2))
        return bool(np.abs(correlations).max() * np.sqrt(known[:, 0].sum()) < bar)


def fit_states(
    record: Record, ticks: Ticks, last: Model | None, wandered: bool, unchanged: bool, settings: Settings
) -> StateFit | None:
    """None if too few ticks have all their readings. `last` is the model in use, if this fit made it."""
    every_row, every_time = ticks.transitions(settings.depth)
    offset = len(ticks) - len(record.recent)
    rows, times = every_row[every_time >= offset], every_time[every_time >= offset]
    if not len(rows) or record.archive.count + len(rows) < _FEWEST_ROWS:
        return None
    steps = load_steps(rows[:, settings.columns(last.lags)], last) if last else np.zeros(0, dtype=np.intp)
    rows = every_row[len(every_row) - len(rows) :] = levelled(rows, steps)
    archive, retention, cut = record.archive, best_retention(record.archive, rows, settings, wandered=wandered), None
    if retention < 1 or len(steps):
        archive = archive.without([0])
    found = find_change(archive, rows, retention, last, settings) if last and not unchanged else None
    archive = found.before if found else archive
    if found and found.first:
        rows, offset = rows[found.first :], int(times[found.first])
        cut = Cut(archive, record.end - len(ticks) + offset - settings.plant.lags)
        every_row, every_time, retention = rows, times[found.first :], best_retention(archive, rows, settings)

    data = archive.plus(filtered(rows, retention))
    lags = best_lags(data, settings)
    columns = settings.columns(lags)
    regression = regress(Archive(data.rows[:, columns], data.count), lags, settings)

    # Each stretch of older ticks had a load of its own.
    residuals, innovations = regression.residuals(every_row[:, columns]), np.full(ticks.x.shape, np.nan)
    for part in np.split(residuals[: len(every_row) - len(rows)], np.flatnonzero(np.diff(every_time) > 1) + 1):
        part -= part.mean(0) if len(part) else 0.0
    innovations[every_time] = high_pass(residuals, retention)
    fit = _as_fit(regression, lags, retention, innovations, data.count, settings)
    if len(steps):
        fit, retention = replace(fit, wandering=True), min(retention, _ACROSS_STEPS)
    return StateFit(fit, retention, regression.parameters + len(regression.noise), cut)


def _as_fit(found: Regression, L: int, retention: float, innovations: Array, count: int, settings: Settings) -> Fit:
    dx, noise = len(found.noise), found.noise
    if len(recent := innovations[np.isfinite(innovations[:, 0])][-512:]) == 512:
        noise = (recent.T @ recent + 8 * dx * noise) / (len(recent) + 8 * dx)
    noise = noise + _LEAST_SHARE * np.diag(np.diag(noise))
    # A load that is a random walk of variance κ² S, beside white noise of (1 − κ) S, is tracked with the gain κ.
    gain, exact = max(1 - retention, 1 / max(count, _SLOWEST)), np.zeros(dx)
    quiet = Noise((1 - gain) * noise, gain**2 * noise, exact)
    upset = Noise(quiet.process, quiet.drift + _UPSET_DRIFT * np.diag(np.diag(noise)), exact)
    own, driven = np.hsplit(found.slopes, [L * dx])
    signals = np.r_[:dx, L * dx : L * dx + settings.drives]
    a, b = np.array(np.hsplit(own, L)), np.array(np.hsplit(driven, L))
    model = Model(a, b, found.constant, found.centre[signals], found.scale[signals], len(settings.unit), quiet, upset)
    sizes, axes = np.linalg.eigh(found.scatter)
    inverse_gram = axes / (np.maximum(sizes, 0) + settings.ridge_model) @ axes.T
    return Fit(
        model,
        found.posterior,
        inverse_gram,
        noise,
        found.mean,
        innovations,
        count,
        retention < 1,
        np.zeros((dx, model.inputs)),
    )
