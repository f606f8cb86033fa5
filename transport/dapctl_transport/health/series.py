"""The few statistics of a series that the findings share."""

import numpy as np

from dapctl.arrays import Array, Indices

_AGES = np.array([0, 1, 2, 4, 8, 16, 32, 64])


def past(series: Array, terms: int) -> Array:
    """Row t has series[t], series[t−1], and then means over ever longer and older stretches: (len, terms).

    Before its start, the series is taken to have stood at its first value.
    """
    ages = _AGES[: terms + 1]
    sums = np.concatenate([np.zeros(ages[-1]), np.cumsum(series - series[0])])
    ends = sums[np.arange(ages[-1], len(sums))[:, None] - ages]
    means: Array = (ends[:, :-1] - ends[:, 1:]) / np.diff(ages) + series[0]
    return means


def regress(regressors: Array, target: Array) -> tuple[Array, Array]:
    """The coefficients and the residuals of least squares. Regressors may repeat each other, or be zero."""
    gram = regressors.T @ regressors
    gram += np.diag(1e-10 * gram.diagonal() + 1e-300)
    coefficients = np.linalg.solve(gram, regressors.T @ target).astype(float, copy=False)
    return coefficients, target - regressors @ coefficients


def median(values: Array | Indices) -> float:
    """The upper one. numpy's takes ten times as long on a short series."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def innovation(series: Array) -> float:
    """The standard deviation of what the series' own past does not predict, with rare jumps cut off."""
    if len(series) < 16:
        return 0.0
    centred = series - series.mean()
    sizes = np.sort(np.abs(regress(past(centred, 5)[:-1], centred[1:])[1]))
    return float(np.sqrt(np.mean(np.minimum(sizes, sizes[len(sizes) * 19 // 20]) ** 2)))


def standing(errors: Array, least: float, soon: float) -> float:
    """The error now, if it stands out from its scatter and from `least`, and will not be gone `soon` rows on; or 0."""
    rows = np.arange(len(errors)) - (len(errors) - 1) / 2
    slope = rows @ errors / (rows @ rows)
    scatter = np.std(errors - slope * rows)
    error = errors.mean() + slope * rows[-1]
    if min(abs(error), np.sign(error) * errors[-1]) <= max(3 * scatter, least):
        return 0.0
    pace = -np.sign(error) * slope
    return 0.0 if pace > 3 * scatter / np.sqrt(rows @ rows) and pace * soon > abs(error) else float(error)
