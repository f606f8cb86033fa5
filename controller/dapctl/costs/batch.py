"""The costs of many ticks as arrays, to be evaluated at once."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dapctl.arrays import Array
from dapctl.costs.kinds import KINDS
from dapctl.costs.python import PythonCost
from dapctl.costs.terms import Cost, Term

Ticks = NDArray[np.intp]


@dataclass(frozen=True)
class TermBatch:
    """Like terms of n ticks: Σ weight · loss(matrix @ s − target), on the signal s = (x − setpoint, u, du).

    `weight` is (n, rows), or (n, 1) if the kind is not separable; `target` is (n, rows); `delta` is (n, 1).
    `matrix` is (1, rows, len(s)) if all n share it, else (n, rows, len(s)). A matrix weight is folded into it.
    """

    kind: str
    ticks: Ticks
    matrix: Array
    target: Array
    weight: Array
    delta: Array

    def errors(self, s: Array) -> Array:
        """e (…, n, rows) for signals (…, n, len(s))."""
        if len(self.matrix) == 1:
            shared: Array = self.matrix[0]
            return s @ shared.T - self.target
        return (self.matrix @ s[..., None])[..., 0] - self.target

    def pull_back(self, slope: Array) -> Array:
        """From gradients in e to gradients in s."""
        if len(self.matrix) == 1:
            shared: Array = self.matrix[0]
            return slope @ shared
        return (slope[..., None, :] @ self.matrix)[..., 0, :]


class CostBatch:
    """One cost for each of `size` ticks, grouped into like terms."""

    def __init__(self, costs: Sequence[Cost], states: int, inputs: int) -> None:
        self.size, self.states, self.inputs = len(costs), states, inputs
        groups: dict[tuple[object, ...], list[tuple[int, Term]]] = defaultdict(list)
        functions: dict[tuple[int, int], tuple[PythonCost, list[int]]] = {}
        for tick, cost in enumerate(costs):
            for place, part in enumerate(cost):
                if isinstance(part, Term):
                    shape = len(part.target), part.matrix is None, isinstance(part.weight[0], list)
                    groups[place, part.kind, part.on, shape].append((tick, part))
                else:
                    functions.setdefault((place, id(part.f)), (part, []))[1].append(tick)
        self.terms = [self._stack(group) for group in groups.values()]
        self.functions = [(function, np.array(ticks)) for function, ticks in functions.values()]

    def evaluate(self, s: Array) -> tuple[Array, Array]:
        """Values (…, size) and subgradients (…, size, len(s)), for one signal a tick."""
        values, slopes = np.zeros(s.shape[:-1]), np.zeros(s.shape)
        for term in self.terms:
            loss, slope = KINDS[term.kind].loss(term.errors(s[..., term.ticks, :]), term.delta)
            values[..., term.ticks] += (term.weight * loss).sum(-1)
            slopes[..., term.ticks, :] += term.pull_back(term.weight * slope)
        x, u = slice(self.states), slice(self.states, self.states + self.inputs)
        for function, ticks in self.functions:
            # A new function at every tick is common, and a plain index is several times faster than an array.
            at = int(ticks[0]) if len(ticks) == 1 else ticks
            xs, us = s[..., at, x].copy(), s[..., at, u].copy()
            value, in_x, in_u = function.evaluate(xs.reshape(-1, self.states), us.reshape(-1, self.inputs))
            values[..., at] += value.reshape(xs.shape[:-1])
            slopes[..., at, x] += in_x.reshape(xs.shape)
            slopes[..., at, u] += in_u.reshape(us.shape)
        return values, slopes

    def _stack(self, group: list[tuple[int, Term]]) -> TermBatch:
        terms = [term for _, term in group]
        first, dx, du = terms[0], self.states, self.inputs
        start, stop = {"x": (0, dx), "u": (dx, dx + du), "xu": (0, dx + du), "du": (dx + du, dx + 2 * du)}[first.on]
        matrix = np.eye(dx + 2 * du)[None, start:stop]
        if first.matrix is not None:
            matrix = _shared([term.matrix for term in terms]) @ matrix
        target = np.array([term.target for term in terms])
        if isinstance(first.weight[0], list):
            root = _roots(_shared([term.weight for term in terms]))
            matrix, target, weight = root @ matrix, (root @ target[..., None])[..., 0], np.ones(target.shape)
        else:
            weight = np.array([term.weight for term in terms])
        delta = np.array([[term.delta] for term in terms])
        return TermBatch(first.kind, np.array([tick for tick, _ in group]), matrix, target, weight, delta)


def _shared(matrices: Sequence[object]) -> Array:
    return np.array(matrices[:1] if all(matrix == matrices[0] for matrix in matrices) else matrices)


def _roots(W: Array) -> Array:
    """L with LᵀL = W, for each W. Factored on a unit diagonal, so that small weights survive beside large ones."""
    scale = np.sqrt(np.abs(np.diagonal(W, axis1=1, axis2=2)))[:, None, :]
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(W / safe / safe.mT)
    roots: Array = np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT * scale
    return roots
