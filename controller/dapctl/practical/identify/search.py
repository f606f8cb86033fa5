"""The search for one output's structure: its order, its dead times, and the modes of its load."""

import math
from dataclasses import replace

import numpy as np

from dapctl.practical.identify.delays import Moments, Structure
from dapctl.practical.identify.likelihood import MAX_MODES, MAX_ORDER, Covariance, Ratios, SensorCovariance, Series
from dapctl.practical.identify.transfer import Guess, Transfer, descend, fit_noise, polish, with_nearby_delays

_FILTERS = (1, 0.05), (1, 0.3), (1, 3.0), (2, 0.04), (2, 0.15), (2, 0.5)
"""The noise models from which the search starts: an order, and an observer's bandwidth in radians a tick."""
_TRENDS = 0.9, 0.98
"""The factors by which a load's trend may fade each tick."""
_SLOW_POLES = (), (0.96,), (0.93, 0.97)
"""The poles that are added to a fit, in search of a slow path."""
_DAMPING = 0.01
"""Of a load that recurs."""
_FEWEST_FOR_MODES = 60
_NEAR = 10.0
"""A loss of log likelihood that further fitting may make up for."""
_SLIGHT = 0.02
"""And one a tick that says nothing about the inputs."""
_SLOW_TICKS = 128
_DEPARTURE = 0.5
"""A relative change of the step responses after `_SLOW_TICKS` that calls for a new search."""
_GROWING = 1.001
_INVERSE = 1.005
"""A zero beyond this is that of an inverse response."""
_SLOW = 0.95
"""Poles and zeros beyond this are slow."""
_ENDLESS = 0.999
"""A pole and a zero beyond this are a ramp of the load. No record could show the steady gain that they imply."""


def fit_transfer(series: Series, guess: Guess | None, *, search: bool) -> Transfer:
    """The likeliest of what the guess leads to and, with `search` or without a guess, of all orders."""
    fits = []
    if guess:
        fits.append(polish(last := guess.on(series), steps_first=True))
        if _departs(fits[0], last):
            fits.append(polish(last))
            search = True
    if search or not guess:
        found: list[Transfer] = []
        for start in _starts(series, MAX_ORDER):
            found.append(polish(start))
            if len(found) > 1 and found[-1].loss > found[-2].loss:
                break
        fits += found
        if series.count >= _FEWEST_FOR_MODES:
            fits += _with_modes(found, series)
            best = min(fits, key=_score)
            for simpler in [best] if best is found[0] else [best, found[0]]:
                fits += _with_slow_poles(simpler, series)
    for _ in range(2):
        best = min(fits, key=_score)
        if not _has_slow_zeros(best) or not (search or not guess or best.structure != guess.structure):
            break
        fits += _cancelled(best, [fit for fit in fits if not _has_slow_zeros(fit)], series)
        if best is min(fits, key=_score):
            break
    best = min(fits, key=_score)
    if _grows(best):
        a = -np.poly(best.poles / np.maximum(np.abs(best.poles), 1.0)).real[1:]
        stable = replace(Guess.of(best), coefficients=np.concatenate([a, *best.paths]))
        fits.append(polish(stable.on(series), steps_first=True))
    return min(fits, key=_score)


def simplest_fit(series: Series) -> Transfer:
    """Of the second order at most."""
    return polish(_starts(series, 2)[-1], steps_first=True)


def rough_loss(series: Series, lags: int) -> float:
    """Of least squares for the second order, within so many lags. It owes nothing to any earlier fit."""
    own, drives = series.changes(series.x, 2), series.moves.shape[1]
    moments = Moments(series, _whitening(series, *_FILTERS[-1]), own, [range(min(lags, series.longest_lag))] * drives)
    return moments.best(Structure(2, ((0, 0),) * drives))[0]


def _whitening(series: Series, lags: int, bandwidth: float) -> Covariance:
    """The observer's poles lie where the drift's spectrum crosses that of the sensor's noise."""
    size = float(np.abs(np.polyval(series.modes, np.exp(1j * min(bandwidth, 1.0)))))
    pole = math.exp(-bandwidth / 2) if bandwidth < 1 else 0.0
    sensor = SensorCovariance(series, -np.poly([pole] * lags)[1:].astype(float))
    return Covariance(sensor, Ratios(bandwidth ** (2 * lags + 2) * size**2, 0.0))


def _departs(fit: Transfer, last: Transfer) -> bool:
    """An effect has come or gone, or the slow response is quite another. Load steps may have led the climb astray."""
    if [len(path) > 0 for path in fit.paths] != [len(path) > 0 for path in last.paths]:
        return True
    if _grows(fit) or _grows(last):
        return False
    now, before = (one.step_responses(_SLOW_TICKS)[:, -1] for one in (fit, last))
    return bool(np.linalg.norm(now - before) > _DEPARTURE * max(np.linalg.norm(now), np.linalg.norm(before)))


def _grows(fit: Transfer) -> bool:
    return bool(np.abs(fit.poles).max(initial=0.0) > _GROWING)


def _score(fit: Transfer) -> float:
    """A slow zero that nearly cancels a pole may be the plant's, as in a room with heavy walls. But a smooth load makes
    one too, and the steady gain is then anything at all. So it has to be earned by the response to the inputs.
    So has an unstable pole, which can stand in for a step of the load, unless a gain has been given to hold one.
    """
    if _has_slow_zeros(fit, _ENDLESS) and (np.abs(1 - fit.poles) < 1 - _ENDLESS).any():
        return fit.loss + _NEAR * fit.series.count
    price = _NEAR + _SLIGHT * fit.series.count
    return fit.loss + price * _has_slow_zeros(fit) + (_NEAR if fit.series.held else price) * _grows(fit)


def _has_slow_zeros(fit: Transfer, slow: float = _SLOW) -> bool:
    """On every path. The zero of an inverse response does not count, as it cancels no stable pole."""
    paths = [path for path in fit.paths if len(path)]
    if not paths or min(map(len, paths)) < 2:
        return False
    return all(((np.abs(1 - zeros) < 1 - slow) & (zeros.real < _INVERSE)).any() for zeros in map(np.roots, paths))


def _starts(series: Series, longest: int) -> list[Transfer]:
    """The best start for each order: least squares on data whitened by a few fixed noise models."""
    own, drives = series.changes(series.x, MAX_ORDER), series.moves.shape[1]
    spans = [range(series.longest_lag)] * drives
    best: dict[int, tuple[float, Transfer]] = {}
    for lags, bandwidth in _FILTERS:
        wave, moments = (
            np.exp(1j * min(bandwidth, 1.0)),
            Moments(series, _whitening(series, lags, bandwidth), own, spans),
        )
        for order in range(1, min(longest, max(series.count // 6, 1)) + 1):
            loss, structure, coefficients = moments.best(Structure(order, ((0, 0),) * drives))
            if order not in best or loss < best[order][0]:
                drift = (
                    abs((wave - 1) * np.polyval(np.convolve(series.modes, [1.0, *-coefficients[:order]]), wave)) ** 2
                )
                best[order] = loss, Transfer(series, structure, coefficients, Ratios(drift, drift / 30))
    return [fit for _, fit in best.values()]


def _with_modes(plain: list[Transfer], series: Series) -> list[Transfer]:
    """The best of these fits under a load with modes, if that is likelier than a random walk.

    The modes tried are a fading trend, and an oscillation at the frequency that stands out most in the innovations.
    """
    plain = [fit for fit in plain if fit.loss < math.inf]
    if not plain:
        return []
    padding = 16
    size = padding * len(series.x)
    spectrum = np.abs(np.fft.rfft(plain[min(1, len(plain) - 1)].without_steps.innovations, size))[padding:]
    frequency = 2 * math.pi * (padding + int(spectrum.argmax())) / size
    radius = math.exp(-_DAMPING * frequency)
    bar, found = min(fit.without_steps.loss for fit in plain) + _NEAR, []
    for kind in [(1.0, -trend) for trend in _TRENDS], [(1.0, -2 * radius * math.cos(frequency), radius**2)]:
        tries = [
            descend(fit_noise(replace(Guess.of(fit), modes=modes).on(series)), 2)
            for fit in plain
            for modes in kind
            if fit.structure.order + len(modes) - 1 <= MAX_ORDER
        ]
        if tries and (best := min(tries, key=lambda fit: fit.loss)).loss < bar:
            found.append(polish(best))
    return found


def _with_slow_poles(fit: Transfer, series: Series) -> list[Transfer]:
    """Fits in which the load's modes, and slow poles beside them, belong to the plant.

    A slow path beside a fast one is smooth enough to pass for a drifting load. Each start has the responses of `fit`,
    as A(q) and B(q) take on the same factor. From there, any input is free to use the new poles.
    """
    found = []
    for poles in _SLOW_POLES:
        factor = np.convolve(fit.series.modes, np.atleast_1d(np.poly(poles)))
        order, ratios = fit.structure.order + len(factor) - 1, fit.ratios
        if len(factor) == 1 or order > MAX_ORDER:
            continue
        paths = [np.convolve(path, factor) if len(path) else path for path in fit.paths]
        windows = tuple((delay, len(path)) for (delay, _), path in zip(fit.structure.windows, paths, strict=True))
        if max(map(sum, windows)) > series.longest_lag:
            continue
        coefficients = np.concatenate([-np.convolve([1.0, *-fit.a], factor)[1:], *paths])
        # The load passes through the new poles too, so it needs less drift, and each step takes more ticks.
        drift = ratios.drift * math.prod(abs(np.exp(0.1j) - pole) ** 2 for pole in poles)
        steps = np.convolve(np.broadcast_to(ratios.steps, len(series.x)), np.ones(len(factor)))[: len(series.x)]
        start = Transfer(
            series, Structure(order, windows), coefficients, Ratios(drift, ratios.process / 10, steps), fit.step_count
        )
        if (start := fit_noise(start)).loss < math.inf:
            found.append(polish(with_nearby_delays(start) or start))
    return found


def _cancelled(fit: Transfer, others: list[Transfer], series: Series) -> list[Transfer]:
    """Fits in which the slowest poles of this one belong to the load: new ones, and the best of the `others`."""
    poles = fit.poles
    slowest = poles[np.abs(1 - poles).argmin()] if len(poles) else 0.0
    if abs(1 - slowest) > 2 * (1 - _SLOW):
        return []
    # A pair of complex poles goes as a whole, unless it is so well damped that it stands for two real ones.
    paired = abs(slowest.imag) > abs(1 - slowest.real)
    factor = np.poly([slowest, slowest.conjugate()] if paired else [slowest.real]).real
    factor *= min(1.0, (1 - 1e-3) / abs(slowest)) ** np.arange(len(factor))
    both = np.convolve(fit.series.modes, factor)
    modes = tuple((both if len(both) - 1 <= MAX_MODES else factor).tolist())
    # The inputs may need a lag of their own in place of what they lose.
    starts = _starts(series.with_modes(modes), min(len(poles) - len(factor) + 2, MAX_ORDER - 1))[-2:]
    starts += [replace(Guess.of(other), modes=modes).on(series) for other in sorted(others, key=_score)[:1]]
    return [polish(start) for start in starts]
