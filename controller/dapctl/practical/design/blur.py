"""The mean of recent costs over a spread of the signal (x − setpoint, u, du): Gaussian, or a kernel density.

Blurring makes any convex cost smooth. Its curvature is the quadratic that matches the cost under that spread: the
best linear policy for the cost is the LQR gain of that quadratic, at the spread which the policy itself produces.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from dapctl.arrays import Array, Mask
from dapctl.costs import Cost, Term
from dapctl.costs.batch import CostBatch, TermBatch

Derivatives = tuple[Array, Array, Array]
"""Values, first and second derivatives."""

_GROUPS = 8
"""A row whose target varies is summed up by this many groups of like targets."""
_SAMPLE_GROUPS = 96
"""And a row's samples by about this many, or fewer if there are many rows."""
_MOST_ROWS = 4096
_UNLIKE_TERMS = 64
_SAMPLES = 1024


def _density(z: Array) -> Array:
    return np.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


def _hinge(mean: Array, sd: Array, _: Array) -> Derivatives:
    above, density = ndtr(mean / sd), _density(mean / sd)
    return mean * above + sd * density, above, density / sd


def _l1(mean: Array, sd: Array, delta: Array) -> Derivatives:
    value, slope, curvature = _hinge(mean, sd, delta)
    return 2 * value - mean, 2 * slope - 1, 2 * curvature


def _huber(mean: Array, sd: Array, delta: Array) -> Derivatives:
    # The value is even in the mean, and on the positive side no digits are lost to cancellation.
    far = np.abs(mean)
    low, high = (-delta - far) / sd, (delta - far) / sd
    below, inside, above = ndtr(low), ndtr(high) - ndtr(low), ndtr(-high)
    at_low, at_high = sd * _density(low), sd * _density(high)
    square = (far**2 + sd**2) * inside + (far - delta) * at_low - (far + delta) * at_high
    tails = delta * ((far - delta / 2) * above - (far + delta / 2) * below + at_high + at_low)
    return square / 2 + tails, np.sign(mean) * (far * inside + at_low - at_high + delta * (above - below)), inside


_CLOSED_FORMS: dict[str, Callable[[Array, Array, Array], Derivatives]] = {
    "quadratic": lambda mean, sd, _: (mean**2 + sd**2, 2 * mean, np.full_like(mean, 2.0)),
    "linear": lambda mean, _sd, _: (mean, np.ones_like(mean), np.zeros_like(mean)),
    "l1": _l1,
    "hinge": _hinge,
    "huber": _huber,
}
"""Any other kind is blurred by sampling."""


@dataclass(frozen=True)
class _Rows:
    """Σ weight · kind(directions @ s − target), where each target itself varies by `variance`."""

    kind: str
    directions: Array
    target: Array
    variance: Array
    weight: Array
    delta: Array


class MeanCost:
    """The mean of some costs, ready to be blurred."""

    def __init__(self, costs: Sequence[Cost], states: int, inputs: int) -> None:
        closed = [tuple(part for part in cost if _has_closed_form(part)) for cost in costs]
        others = [tuple(part for part in cost if not _has_closed_form(part)) for cost in costs]
        self.rows = [_summary(term, len(costs)) for term in CostBatch(closed, states, inputs).terms]
        self.sampled = None
        if any(others):
            # Both samples of a mirrored pair meet the same cost.
            self.sampled = CostBatch([others[i // 2 % len(others)] for i in range(_SAMPLES)], states, inputs)
        weights = sum(
            (np.abs(rows.weight) @ np.abs(rows.directions) for rows in self.rows), np.zeros(states + 2 * inputs)
        )
        self.priced: Mask = (weights > 0) | (self.sampled is not None)
        """The entries of the signal that it may depend on."""
        self.quadratic = self.sampled is None and all(rows.kind in ("quadratic", "linear") for rows in self.rows)


class BlurredCost:
    def __init__(self, cost: MeanCost, covariance: Array, samples: Array | None = None) -> None:
        """`covariance` must be positive definite. With `samples` of the signal, it is that of a kernel around each."""
        self.quadratic = cost.quadratic
        self._rows = [
            (rows, np.sqrt(((rows.directions @ covariance) * rows.directions).sum(1) + rows.variance) + 1e-100)
            for rows in (cost.rows if samples is None else (_shifted(rows, samples) for rows in cost.rows))
        ]
        self._sampled = None if cost.sampled is None else _Sampled(cost.sampled, covariance, samples)

    def evaluate(self, means: Array, basis: Array) -> Derivatives:
        """At each row of `means`, with the derivatives along the columns of `basis`."""
        count, size = len(means), basis.shape[1]
        values, gradients, hessians = np.zeros(count), np.zeros((count, size)), np.zeros((count, size, size))
        for rows, sd in self._rows:
            value, slope, curvature = _CLOSED_FORMS[rows.kind](means @ rows.directions.T - rows.target, sd, rows.delta)
            along = rows.directions @ basis
            values += value @ rows.weight
            gradients += (slope * rows.weight) @ along
            hessians += (along.T * (curvature * rows.weight)[:, None, :]) @ along
        if self._sampled:
            value, slope, curvature = self._sampled.evaluate(means)
            return values + value, gradients + slope @ basis, hessians + basis.T @ curvature @ basis
        return values, gradients, hessians

    def secant(self, mean: Array) -> Array:
        """Curvature for long moves: where a row is straight, that of the parabola with its slope and its zero."""
        hessian: Array = self.majorised(mean[None], mean)[1][0]
        return hessian

    def majorised(self, points: Array, usual: Array) -> tuple[Array, Array]:
        """The slope and the secant at each point. A sampled cost counts as its parabola around the `usual` point."""
        count, size = points.shape
        slopes, hessians = np.zeros((count, size)), np.zeros((count, size, size))
        if self._sampled:
            hessians += self._sampled.secant(usual)
            slopes += (points - usual) @ hessians[0]
        for rows, sd in self._rows:
            error = points @ rows.directions.T - rows.target
            _, slope, curvature = _CLOSED_FORMS[rows.kind](error, sd, rows.delta)
            if rows.kind != "linear":
                curvature = np.maximum(curvature, np.abs(slope) / (np.abs(error) + sd))
            slopes += (slope * rows.weight) @ rows.directions
            hessians += (rows.directions.T * (curvature * rows.weight)[:, None, :]) @ rows.directions
        return slopes, hessians


class _Sampled:
    """Blurs from subgradients alone: their regression on the samples is the curvature (Stein's lemma)."""

    def __init__(self, costs: CostBatch, covariance: Array, samples: Array | None) -> None:
        self._costs = costs
        self._sd = np.sqrt(np.diag(covariance))
        # The action is a function of the state; the samples must leave that surface to tell the two apart.
        correlation = 0.85 * covariance / np.outer(self._sd, self._sd) + 0.15 * np.eye(len(covariance))
        self._unit = _normal_samples(len(covariance)) @ np.linalg.cholesky(correlation).T
        self._regression = np.linalg.solve(correlation, self._unit.T) / _SAMPLES
        self._shifts = self._unit * self._sd
        if samples is not None:
            self._shifts += samples[np.linspace(0, len(samples) - 1, _SAMPLES // 2).astype(int)].repeat(2, axis=0)

    def evaluate(self, means: Array) -> Derivatives:
        values, slopes = self._costs.evaluate(means[:, None, :] + self._shifts)
        slopes = slopes * self._sd
        curvature = self._regression @ slopes
        # Each mixed derivative is estimated twice. Trust the estimate from the subgradient that scatters less.
        scatter = (slopes - self._unit @ curvature).var(1)[:, None, :] + 1e-300
        share = scatter.mT / (scatter + scatter.mT)
        sizes, axes = np.linalg.eigh(share * curvature + (share * curvature).mT)
        curvature = (axes * np.maximum(sizes, 0)[:, None, :]) @ axes.mT
        return values.mean(1), slopes.mean(1) / self._sd, curvature / np.outer(self._sd, self._sd)

    def secant(self, mean: Array) -> Array:
        _, (slope,), (curvature,) = self.evaluate(mean[None])
        missing = np.maximum(np.abs(slope) / (np.abs(mean) + self._sd) - np.diag(curvature), 0)
        widened: Array = curvature + np.diag(missing)
        return widened


@lru_cache(maxsize=4)
def _normal_samples(size: int) -> Array:
    """Mirrored pairs with exactly unit covariance."""
    half = np.linalg.qr(np.random.default_rng(0).standard_normal((_SAMPLES // 2, size)))[0] * np.sqrt(_SAMPLES / 2)
    return np.stack([half, -half], axis=1).reshape(_SAMPLES, size)


def _has_closed_form(part: object) -> bool:
    return isinstance(part, Term) and part.kind in _CLOSED_FORMS


def _shifted(rows: _Rows, samples: Array) -> _Rows:
    """Each row as several, whose targets are moved by groups of like samples. The groups are finest in the tails."""
    values = np.sort(samples @ rows.directions.T, axis=0)
    groups = (
        1 if rows.kind in ("quadratic", "linear") else int(np.clip(_MOST_ROWS // len(rows.target), 1, _SAMPLE_GROUPS))
    )
    starts = np.unique((len(values) * np.sin(np.pi / 2 * np.arange(groups) / groups) ** 2).astype(int))
    sizes = np.diff(starts, append=len(values))[:, None]
    mean = np.add.reduceat(values, starts) / sizes
    variance = np.maximum(np.add.reduceat(values**2, starts) / sizes - mean**2, 0.0)
    return _Rows(
        rows.kind,
        np.tile(rows.directions, (len(starts), 1)),
        (rows.target - mean).ravel(),
        (rows.variance + variance).ravel(),
        (rows.weight * sizes / len(values)).ravel(),
        np.tile(rows.delta, len(starts)),
    )


def _summary(term: TermBatch, costs: int) -> _Rows:
    n, rows = term.target.shape
    if len(term.matrix) > 1 or np.ptp(term.delta) > 0:
        kept = slice(None) if term.kind == "quadratic" else slice(-_UNLIKE_TERMS, None)
        target = term.target[kept]
        directions = np.broadcast_to(term.matrix, (n, *term.matrix.shape[1:]))[kept].reshape(target.size, -1)
        weight = term.weight[kept].ravel() * n / len(target) / costs
        delta = np.repeat(term.delta[kept], rows)
        return _Rows(term.kind, directions, target.ravel(), np.zeros(target.size), weight, delta)

    groups = min(n, _GROUPS) if np.ptp(term.target, axis=0).any() else 1
    order = np.argsort(term.target, axis=0)
    target, weight = (np.take_along_axis(values, order, axis=0) for values in (term.target, term.weight))
    starts = np.arange(groups) * n // groups
    sizes = np.diff(starts, append=n)
    share = np.abs(weight) + 1e-300
    share /= np.repeat(np.add.reduceat(share, starts), sizes, axis=0)
    mean = np.add.reduceat(share * target, starts)
    variance = np.add.reduceat(share * (target - np.repeat(mean, sizes, axis=0)) ** 2, starts)
    total, delta = np.add.reduceat(weight, starts) / costs, np.full(mean.size, term.delta[0, 0])
    return _Rows(term.kind, np.tile(term.matrix[0], (groups, 1)), mean.ravel(), variance.ravel(), total.ravel(), delta)
