"""Bayesian regression of the next reading on the latest readings and actions.

Each coefficient has a heavy-tailed prior whose width is learned from the coefficients of its kind (empirical Bayes).
With few samples that matters more than anything else: in a sampled physical plant, most states follow mostly
themselves, and plain least squares turns the noise in all the other coefficients into feedback.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack

from dapctl.arrays import Array, Indices
from dapctl.practical.history import Archive
from dapctl.practical.settings import Settings

_ROUNDS = 6
_JOINT_ROUNDS = 4
_MOST_JOINT = 600
"""The most slopes that are fitted in one system."""
_CORRELATION_DOUBT = 0.3
_TAIL = 0.5
"""Degrees of freedom of the prior: the fewer, the more readily one coefficient stands out from its kind."""
_LEAST_VARIANCE = 1e-14
_WIDTH = (0.02, 0.005, 0.2, 0.2)
"""First guess at the variance of each kind: a reading on itself, on another, an action, a reading's own past."""
_PERSISTENCE = 0.9
"""First guess at the coefficient of a reading on itself."""
_ANCHOR = 4.0
"""Standard deviations by which the data must miss (setpoint, u_rest) to refute it as an equilibrium."""
_CANCELLED = 0.5
"""The share of the base gain's effect that is expected to cancel dynamics of the plant's own."""


@dataclass(frozen=True)
class Regression:
    """y = slopes @ z + constant + w, where (z, y) are a regression row's columns less `centre`, over `scale`."""

    centre: Array
    scale: Array
    slopes: Array
    constant: Array
    noise: Array
    """Covariance of w."""
    posterior: Array
    """Covariance of each row of `slopes`."""
    scatter: Array
    """Σ z zᵀ."""
    weight: float
    """How many samples pin down `constant`."""
    mean: Array
    """The mean of z."""
    parameters: float
    """How many of the slopes the data decide, rather than the prior."""

    def residuals(self, rows: Array) -> Array:
        """The scaled w of regression rows."""
        scaled = (rows[:, 1:] - rows[:, :1] * self.centre) / self.scale
        p = len(self.scatter)
        return scaled[:, p:] - scaled[:, :p] @ self.slopes.T - rows[:, :1] * self.constant


@dataclass(frozen=True)
class _Prior:
    """Each slope is Gaussian, with a variance of its own that is drawn around that of its kind."""

    kind: Indices
    mean: Array
    width: Array

    @classmethod
    def first(cls, dx: int, lags: int, p: int) -> Self:
        own = np.eye(dx, p, dtype=bool)
        kind = np.where(np.arange(p) >= lags * dx, 2, np.where(np.arange(p) % dx == np.arange(dx)[:, None], 3, 1))
        kind[own] = 0
        return cls(kind, _PERSISTENCE * own, np.array(_WIDTH)[kind])

    def updated(self, slopes: Array, posterior: Array, noise: Array) -> Self:
        """A step of expectation maximisation. An action's effect may always be as large as the `noise` variance."""
        kind, own = self.kind, self.kind == 0
        mean = (slopes[own].sum() + _PERSISTENCE) / (len(slopes) + 1) * own
        size = (slopes - mean) ** 2 + np.diagonal(posterior, axis1=1, axis2=2)
        precisions = np.bincount(kind.ravel(), 1 / self.width.ravel(), 4) + 2 / np.array(_WIDTH)
        typical = (np.bincount(kind.ravel(), minlength=4) + 2) / precisions
        return type(self)(kind, mean, (_TAIL * typical[kind] + size) / (_TAIL + 1) + (kind == 2) * noise[:, None])


def regress(data: Archive, lags: int, settings: Settings) -> Regression:
    """Fit with a free constant; then, unless the data object, with (setpoint, u_rest) as an equilibrium."""
    plant = settings.plant
    scale = column_scales(data, lags, settings)
    free = _regress(data.rows, data.count - 1, scale, lags, settings)
    rest = np.r_[1.0, plant.setpoint * lags, plant.u_rest * lags, plant.setpoint][None]
    if plant.disturbances or free.weight < 2 or not _agrees(free, rest):
        return free
    return _regress(np.vstack([data.rows, 10 * np.sqrt(free.weight) * rest]), data.count, scale, lags, settings)


def column_scales(data: Archive, lags: int, settings: Settings) -> Array:
    """Readings and disturbances are measured by their spread, actions by the probe."""
    dx, du = settings.plant.states, settings.plant.inputs
    centre, centred, _ = centred_rows(data.rows)
    spread = np.linalg.norm(centred, axis=0) / np.sqrt(data.count)
    x = signal_scale(np.maximum(spread[:dx], spread[-dx:]), centre[-dx:])
    measured = slice(lags * dx + du, lags * dx + settings.drives)
    drives = np.concatenate([settings.unit, signal_scale(spread[measured], centre[measured])])
    return np.concatenate([*[x] * lags, *[drives] * lags, x])


def signal_scale(spread: Array, level: Array) -> Array:
    """The spread, or a stand-in for a signal that has not moved."""
    return np.where(spread > 1e-11 * np.abs(level), spread, 1e-3 * np.maximum(np.abs(level), 1.0))


def centred_rows(rows: Array) -> tuple[Array, Array, float]:
    """The mean of the columns after the leading ones, the rows less that mean, and the samples behind it."""
    ones, values = rows[:, 0], rows[:, 1:]
    weight = float(ones @ ones)
    centre = ones @ values / weight
    return centre, values - np.outer(ones, centre), weight


def _regress(rows: Array, count: int, scale: Array, L: int, settings: Settings) -> Regression:
    dx = settings.plant.states
    mean, centred, weight = centred_rows(rows)
    Z, Y = np.hsplit(centred / scale, [-dx])
    plain_scatter, p = Z.T @ Z, Z.shape[1]
    # A gain is given because the plant needs it. Counting actions from it keeps the prior from calling it useless.
    to_base = np.eye(p)
    to_base[L * dx :, : L * dx] = -_CANCELLED * np.kron(np.eye(L), settings.base_gain(scale[:dx]))
    Z = Z @ to_base.T
    scatter, cross = Z.T @ Z, Y.T @ Z

    prior = _Prior.first(dx, L, p)
    variance = np.maximum(0.5 * np.mean((Y - _PERSISTENCE * Z[:, :dx]) ** 2, axis=0) * len(Y) / max(count, 1), 1e-6)
    for _ in range(_ROUNDS):
        ridge = settings.ridge_noise * variance[:, None] / prior.width + 1e-13 * np.trace(scatter)
        inverse = np.linalg.inv(scatter + ridge[:, :, None] * np.eye(p))
        slopes = prior.mean + (inverse @ (cross - prior.mean @ scatter)[..., None])[..., 0]
        decided = (1 - ridge * np.diagonal(inverse, axis1=1, axis2=2)).sum(1)
        freedom = np.maximum(count - decided, 1.0)
        variance = np.maximum(((Y - Z @ slopes.T) ** 2).sum(0) / freedom, _LEAST_VARIANCE)
        posterior = variance[:, None, None] * inverse
        prior = prior.updated(slopes, posterior, variance)

    joint = slopes
    if count > p + dx + 4:
        slopes = _tempered(slopes, Z, Y, count)
    if dx > 1 and slopes.size <= _MOST_JOINT:
        for _ in range(_JOINT_ROUNDS):
            errors = (Y - Z @ joint.T) / np.sqrt(freedom)
            joint, spreads = _jointly(scatter, cross, errors.T @ errors, freedom.min(), prior, settings.ridge_noise)
            prior = prior.updated(joint, spreads, variance)
        # The joint fit leans harder on the prior. It gains much where that suits the plant, and loses where not.
        slopes = (slopes + (_tempered(joint, Z, Y, count) if count > p + dx + 4 else joint)) / 2
    errors = Y - Z @ slopes.T
    noise = errors.T @ errors / np.sqrt(np.outer(freedom, freedom)) + _LEAST_VARIANCE * np.eye(dx)
    slopes, posterior = slopes @ to_base, to_base.T @ posterior @ to_base
    # One origin serves a signal at every lag, so that the model can be iterated; the constant takes up the rest.
    centre = np.concatenate([*[mean[:dx]] * L, *[mean[L * dx : L * dx + settings.drives]] * L, mean[:dx]])
    shift = (mean - centre) / scale
    constant, parameters = shift[p:] - slopes @ shift[:p], float(decided.sum())
    return Regression(centre, scale, slopes, constant, noise, posterior, plain_scatter, weight, shift[:p], parameters)


def _jointly(
    scatter: Array, cross: Array, noise: Array, freedom: float, prior: _Prior, strength: float
) -> tuple[Array, Array]:
    """The slopes and each row's covariance, with the noise's correlation Σ counted (seemingly unrelated regressions).

    The precision of all the slopes is Σ⁻¹ ⊗ ZᵀZ + diag(1 / width). Few samples overstate a correlation.
    """
    dx, p = cross.shape
    doubt = min(_CORRELATION_DOUBT * dx / freedom + 1e-6, 1.0)
    weight = np.linalg.inv((1 - doubt) * noise + np.diag(doubt * np.diag(noise) + _LEAST_VARIANCE))
    precision = np.kron(weight, scatter)
    precision[np.diag_indices(dx * p)] += strength / prior.width.ravel() + 1e-12 * np.diag(precision)
    root = lapack.dtrtri(np.linalg.cholesky(precision), lower=1)[0]
    change = root.T @ (root @ (weight @ (cross - prior.mean @ scatter)).ravel())
    rows = root.T.reshape(dx, p, -1)
    return prior.mean + change.reshape(dx, p), rows @ rows.mT


def _tempered(slopes: Array, Z: Array, Y: Array, count: int) -> Array:
    """Take back what the prior has done to the slopes, as far as the data refute it (James and Stein).

    The prior treats each reading alone. Where the noise is strongly correlated, some mixtures of the readings are
    nearly free of it, and there the data know far better.
    """
    p = Z.shape[1]
    back = np.linalg.lstsq(Z, Y - Z @ slopes.T, rcond=1e-7)[0]
    errors = Y - Z @ (slopes.T + back)
    size = np.sqrt((errors**2).sum(0) + count * _LEAST_VARIANCE)
    shares, axes = np.linalg.eigh((errors / size).T @ (errors / size))
    # Few samples understate the small eigenvalues, so those get fewer degrees of freedom.
    noise = np.maximum(shares, 0) / (count - p - np.arange(len(size))[::-1])
    misfit = ((Z @ back / size @ axes) ** 2).sum(0) + 1e-300
    kept = np.minimum(1.0, p * noise / misfit)
    tempered: Array = slopes + (back / size @ (axes * (1 - kept)) @ axes.T * size).T
    return tempered


def _agrees(free: Regression, rest: Array) -> bool:
    """Whether the point `rest` lies among the data, and is an equilibrium as far as they can tell."""
    dx = len(free.noise)
    z = ((rest[0, 1:] - free.centre) / free.scale)[:-dx]
    if z @ z > 25 * len(z) or (z**2 > 100 * np.diag(free.scatter) / free.weight + 1e-6).any():
        return False
    variance = np.diag(free.noise)
    miss = free.residuals(rest)[0] / np.sqrt(variance / free.weight + free.posterior @ z @ z)
    correlation = free.noise / np.sqrt(np.outer(variance, variance))
    share = max(0.01, dx / (dx + free.weight))
    chi2 = miss @ np.linalg.solve((1 - share) * correlation + share * np.eye(dx), miss)
    return bool(chi2 < dx + _ANCHOR * np.sqrt(2 * dx))
