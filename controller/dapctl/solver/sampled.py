"""The mean of the costs of N samples, whose signals are affine in the unknowns."""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array
from dapctl.costs.batch import CostBatch, TermBatch, Ticks
from dapctl.costs.kinds import KINDS
from dapctl.costs.python import PythonCost
from dapctl.solver.objective import Expansion

_CHUNK = 100_000
"""Entries of e evaluated at once: enough to amortise numpy's overhead, few enough to stay in the cache."""


@dataclass(frozen=True)
class Samples:
    """Sample n has the cost `costs[n]` and the signal (x, u, du) = jacobian[n] @ z + offset[n]."""

    costs: CostBatch
    jacobian: Array
    offset: Array

    def design(self, term: TermBatch) -> tuple[Array, Array]:
        """A (n, rows, p) and b (n, rows) such that the term's errors are A z + b."""
        ticks = slice(None) if len(term.ticks) == self.costs.size else term.ticks
        return term.matrix @ self.jacobian[ticks], term.errors(self.offset[ticks])

    def mean(self, z: Array) -> float:
        return float(self.costs.evaluate(self.jacobian @ z + self.offset)[0].mean())


class SampledCost:
    """An `Objective`. Its quadratic and linear terms are summed into ½ zᵀ hessian z + gradient · z + constant."""

    def __init__(self, samples: Samples) -> None:
        self._count, p = samples.costs.size, samples.jacobian.shape[-1]
        self.hessian, self.gradient, self.constant = np.zeros((p, p)), np.zeros(p), 0.0
        kinked = []
        for term in samples.costs.terms:
            kind = KINDS[term.kind]
            A, b = samples.design(term)
            scale = term.weight ** (1 / kind.degree)
            A *= scale[..., None]
            b *= scale
            if kind.rounded:
                kinked.append(_Kinked(term.kind, A, b, term.delta * scale))
            else:
                self._add_polynomial(A.reshape(-1, p), b.ravel(), kind.degree)
        opaque = [_Opaque(samples, function, ticks) for function, ticks in samples.costs.functions]
        self._parts: list[_Kinked | _Opaque] = [*kinked, *opaque]
        self.opaque = bool(opaque)
        self.smoothing = 0.3 * max((part.size for part in kinked), default=0.0)
        self.entries = sum(part.entries for part in self._parts)
        """How many numbers one evaluation passes through a loss. If there are none, the cost is quadratic."""

    def expand(self, points: Array, smoothing: Array, curved: bool) -> Expansion:
        count, p = points.shape
        value, smooth, floor = np.zeros((3, count))
        hessian = np.zeros((count, p, p) if curved else (count, 0, 0))
        sums = Expansion(points.copy(), value, smooth, floor, np.zeros((count, p)), hessian)
        for part in self._parts:
            chunk = max(_CHUNK // part.entries, 8)
            for start in range(0, count, chunk):
                rows = slice(start, start + chunk)
                part.add(Expansion(*[field[rows] for field in sums]), smoothing[rows])
        bent = points @ self.hessian
        level = np.vecdot(bent / 2 + self.gradient, points) + self.constant
        polynomial = level, level, level, bent + self.gradient, self.hessian if curved else 0.0
        for field, addend in zip(sums[1:], polynomial, strict=True):
            field /= self._count
            field += addend
        return sums

    def _add_polynomial(self, A: Array, b: Array, degree: int) -> None:
        if degree == 2:
            self.hessian += 2 / self._count * (A.T @ A)
        self.gradient += degree / self._count * (b ** (degree - 1) @ A)
        self.constant += float((b**degree).sum()) / self._count


class _Kinked:
    """Like terms of one kind, with their weights folded into the errors."""

    def __init__(self, kind: str, A: Array, b: Array, delta: Array) -> None:
        self._kind, self._A, self._b, self._delta = KINDS[kind], A.reshape(b.size, -1), b, delta
        self.entries = b.size
        errors = np.abs(b) + 0.01 * np.sqrt(np.vecdot(A, A))
        self.size = max(float(np.abs(self._kind.loss(errors, delta)[0]).mean()), 1e-100)
        """A typical value of the loss."""

    def add(self, sums: Expansion, smoothing: Array) -> None:
        assert self._kind.rounded
        count, A = len(smoothing), self._A
        e = (sums.point @ A.T).reshape(count, *self._b.shape)
        e += self._b
        loss = self._kind.rounded(e, self._delta, smoothing[:, None, None])
        for field, values in zip(sums[1:4], loss[:3], strict=True):
            field += values.reshape(count, -1).sum(1)
        sums.gradient[:] += loss.slope.reshape(count, -1) @ A
        if not sums.hessian.size:
            return
        for i, roots in enumerate(np.sqrt(loss.curvature())):
            scaled = roots.reshape(-1, 1) * A
            sums.hessian[i] += scaled.T @ scaled
            if loss.coupling is not None:
                slopes = np.sqrt(loss.coupling[i]) * loss.slope[i]
                scaled = (slopes[:, None] @ A.reshape(*self._b.shape, -1))[:, 0]
                sums.hessian[i] -= scaled.T @ scaled


class _Opaque:
    """A Python cost, of which only values and subgradients are known."""

    def __init__(self, samples: Samples, function: PythonCost, ticks: Ticks) -> None:
        self._function, self._states = function, samples.costs.states
        seen = self._states + samples.costs.inputs
        self._b = samples.offset[ticks, :seen]
        self._A = samples.jacobian[ticks, :seen].reshape(self._b.size, -1)
        self.entries = self._b.size
        reach = np.sqrt(np.vecdot(self._A, self._A)).reshape(self._b.shape)
        self._least_width = 0.1 * reach.mean(0) + 1e-100

    def add(self, sums: Expansion, _: Array) -> None:
        count, A = len(sums.point), self._A
        signals = (sums.point @ A.T).reshape(count, *self._b.shape) + self._b
        values, slopes = self._evaluate(signals)
        for field in sums[1:4]:
            field += values.sum(1)
        with np.errstate(invalid="ignore"):  # Where the value has overflowed, the line search backs away.
            sums.gradient[:] += slopes.reshape(count, -1) @ A
        for hessian, signal in zip(sums.hessian, signals, strict=True):
            if hessian.size:
                hessian += A.T @ (self._secants(signal) @ A.reshape(*signal.shape, -1)).reshape(A.shape)

    def _secants(self, signal: Array) -> Array:
        """Each sample's curvature, from its subgradients half the signals' spread to either side."""
        width = np.maximum(0.5 * signal.std(0), self._least_width)
        moves = np.diag(width)[:, None]
        ahead, behind = self._evaluate(np.array([signal + moves, signal - moves]))[1]
        # Scaled by the widths on both sides, so that dropping negative curvature does not depend on units.
        change = np.nan_to_num((ahead - behind) * width, posinf=0.0, neginf=0.0).transpose(1, 0, 2)
        values, vectors = np.linalg.eigh((change + change.mT) / 4)
        secants: Array = (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT / width / width[:, None]
        return secants

    def _evaluate(self, signals: Array) -> tuple[Array, Array]:
        rows = signals.reshape(-1, signals.shape[-1])
        values, in_x, in_u = self._function.evaluate(rows[:, : self._states].copy(), rows[:, self._states :].copy())
        return values.reshape(signals.shape[:-1]), np.hstack([in_x, in_u]).reshape(signals.shape)
