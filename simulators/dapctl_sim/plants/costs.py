"""A scenario's cost, drawn for every tick of a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl.config.plant import broadcast
from dapctl.costs import Term, checked_cost
from dapctl.costs.kinds import KINDS
from dapctl.errors import quoted, suggestion
from dapctl_sim.plants.noise import square_root

Ticks = int | slice | np.ndarray[Any, np.dtype[np.intp]]
ALL = slice(None)

_DRAW_KEYS = ("weight_spread", "target_std")


@dataclass(frozen=True)
class TermLaw:
    """A term, and how it varies: weights times 1 ± `spread` (uniform), targets plus `std` times a standard normal."""

    term: Term
    spread: Array
    std: Array


def checked_laws(tables: list[Any], states: int, inputs: int) -> tuple[TermLaw, ...]:
    """Raises ValueError, naming the term and the field."""
    keys = *Term._fields, *_DRAW_KEYS
    for index, table in enumerate(tables):
        if isinstance(table, dict) and (unknown := [key for key in table if key not in keys]):
            raise ValueError(f"cost[{index}]: unknown key {quoted(unknown[0])}; {suggestion(unknown[0], keys)}")
    fixed = [{k: v for k, v in t.items() if k not in _DRAW_KEYS} if isinstance(t, dict) else t for t in tables]
    laws = []
    for index, (table, term) in enumerate(zip(tables, checked_cost(fixed, states, inputs), strict=True)):
        assert isinstance(term, Term)
        # A matrix weight is scaled as a whole, which keeps it positive semidefinite.
        weights = len(term.weight) if np.ndim(term.weight) == 1 else 1
        spread = _sizes(table, "weight_spread", weights, "weights", index)
        if spread.max() > 1:
            raise ValueError(f"cost[{index}].weight_spread: expected at most 1, so that no weight changes sign")
        laws.append(TermLaw(term, spread, _sizes(table, "target_std", len(term.target), "targets", index)))
    return tuple(laws)


def _sizes(table: Tree, key: str, size: int, counted: str, index: int) -> Array:
    try:
        sizes = np.array(broadcast(table.get(key, 0.0), size, counted))
    except ValueError as error:
        raise ValueError(f"cost[{index}].{key}: {error}") from None
    if sizes.min() < 0:
        raise ValueError(f"cost[{index}].{key}: expected 0 or more, got {sizes.min():g}")
    return sizes


class DrawnTerm:
    """Σ weight · loss(matrix s − target) at each tick, on the signal s = (x − setpoint, u, du)."""

    def __init__(self, law: TermLaw, dx: int, du: int, steps: int, rng: np.random.Generator) -> None:
        term = self.term = law.term
        self.varies = bool(law.spread.any() or law.std.any())
        count = steps if self.varies else 1
        of_weights, of_targets = rng.spawn(2)
        factor = 1 + law.spread * of_weights.uniform(-1, 1, (count, len(law.spread)))
        told_target = term.target + law.std * of_targets.standard_normal((count, len(law.std)))

        rows = {"x": slice(dx), "u": slice(dx, dx + du), "xu": slice(dx + du), "du": slice(dx + du, None)}[term.on]
        self.matrix: Array = np.eye(dx + 2 * du)[rows]
        if term.matrix is not None:
            self.matrix = np.array(term.matrix) @ self.matrix
        if np.ndim(term.weight) == 2:
            root = square_root(np.array(term.weight))
            self.matrix, weight, target = root.T @ self.matrix, factor, told_target @ root
        else:
            weight, target = factor * term.weight, told_target
        self.weight, self.target, self._told_target = (
            np.broadcast_to(array, (steps, array.shape[1])) for array in (weight, target, told_target)
        )
        self._delta = np.array([term.delta])

    def tables(self, ticks: slice) -> list[Tree]:
        term, weights, targets = self.term, self.weight[ticks], self._told_target[ticks]
        if isinstance(term.weight[0], list):
            weights = weights[:, None] * term.weight
        fixed: Tree = {"kind": term.kind, "on": term.on}
        if term.matrix is not None:
            fixed["matrix"] = term.matrix
        if term.kind == "huber":
            fixed["delta"] = term.delta
        return [
            {**fixed, "weight": weight, "target": target} if any(target) else {**fixed, "weight": weight}
            for weight, target in zip(weights.tolist(), targets.tolist(), strict=True)
        ]

    def loss(self, s: Array, ticks: Ticks) -> tuple[Array, Array, Array]:
        """The error e, and the weighted values and slopes in e."""
        e, weight = s @ self.matrix.T - self.target[ticks], self.weight[ticks]
        values, slopes = KINDS[self.term.kind].loss(e, self._delta)
        return e, weight * values, weight * slopes


class DrawnCost:
    def __init__(self, laws: Sequence[TermLaw], dx: int, du: int, steps: int, rng: np.random.Generator) -> None:
        self.terms = [DrawnTerm(law, dx, du, steps, own) for law, own in zip(laws, rng.spawn(len(laws)), strict=True)]
        self.varies = any(term.varies for term in self.terms)
        self._first = self.each(slice(1))[0]

    def at(self, t: int) -> list[Tree]:
        """The cost of tick t, as a controller takes it."""
        return self.each(slice(t, t + 1))[0] if self.varies else self._first

    def each(self, ticks: slice = ALL) -> list[list[Tree]]:
        """The costs of many ticks, in far less time than one by one."""
        return [list(cost) for cost in zip(*(term.tables(ticks) for term in self.terms), strict=True)]

    def evaluate(self, s: Array, ticks: Ticks = ALL) -> tuple[Array, Array]:
        """The values of signals s at `ticks`, and their subgradients."""
        values, gradients = np.zeros(s.shape[:-1]), np.zeros(s.shape)
        for term in self.terms:
            _, value, slopes = term.loss(s, ticks)
            values += value.sum(-1)
            gradients += slopes @ term.matrix
        return values, gradients

    def quadratic_fit(self, s: Array, ticks: Ticks = ALL) -> tuple[Array, Array]:
        """H and h of the quadratic sᵀHs + 2hᵀs whose gradient follows the cost's over the sample s, a tick a row.

        A fixed quadratic cost is recovered exactly.
        """
        H, h = np.zeros((s.shape[1],) * 2), np.zeros(s.shape[1])
        for term in self.terms:
            e, _, slopes = term.loss(s, ticks)
            regressed = _ratio(((e - e.mean(0)) * slopes).mean(0), e.var(0))
            # Away from its kink a piecewise-linear cost has no curvature, and the fit would have no minimum.
            curvature = np.maximum(regressed, _ratio(np.abs(slopes).mean(0), 2 * np.abs(e).mean(0)))
            H += term.matrix.T @ (curvature[:, None] * term.matrix) / 2
            h += (slopes.mean(0) - curvature * (term.matrix @ s.mean(0))) @ term.matrix / 2
        return H, h


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below > 0, below, np.inf)
