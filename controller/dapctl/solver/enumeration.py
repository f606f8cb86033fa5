"""The paper's own method: one convex program for each branch, through cvxpy. Slow, but it needs no bounds."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dapctl.costs.kinds import KINDS
from dapctl.costs.python import CvxpyCost
from dapctl.solver.bonus import Branches
from dapctl.solver.domains import Ball, Domain
from dapctl.solver.sampled import Samples
from dapctl.solver.solution import Solution

ACCURACY = 1e-7
"""The relative gap to which Clarabel is trusted; it is asked for 1e-8."""
LIMIT = 2_000
"""The most branches × samples that a re-solve enumerates. Beyond that, each one would take seconds or hours."""


def suits_enumeration(samples: Samples, bonus: Branches) -> bool:
    """The problem is small, and its Python costs are cvxpy expressions, whose kinks only cvxpy can see."""
    kinds = {type(function) for function, _ in samples.costs.functions}
    return kinds == {CvxpyCost} and len(bonus.offsets) * samples.costs.size <= LIMIT


class Enumeration:
    """The program is built once; a branch sets its linear term."""

    def __init__(self, samples: Samples, bonus: Branches, domain: Domain) -> None:
        import cvxpy

        cp: Any = cvxpy
        self._samples, self._bonus, self._domain = samples, bonus, domain
        self._z, self._slope = z, slope = cp.Variable(bonus.size), cp.Parameter(bonus.size)
        inside = cp.norm(z) <= domain.radius if isinstance(domain, Ball) else cp.abs(z) <= domain.half_widths
        self._problem = cp.Problem(cp.Minimize(_total(cp, samples, z) / samples.costs.size - slope @ z), [inside])

    def solve(self, branches: Iterable[int] | None = None) -> Solution:
        """The best of the given branches, or of all. Only all of them bound the gap."""
        bonus, best, point, count, exact = self._bonus, np.inf, np.zeros(self._bonus.size), 0, branches is None
        for branch in range(len(bonus.offsets)) if branches is None else branches:
            self._slope.value = bonus.slopes(np.array([branch]))[0]
            value = self._problem.solve(solver="CLARABEL") - bonus.offsets[branch]
            if self._z.value is None:
                raise ValueError(f"cvxpy could not solve a branch: it is {self._problem.status}")
            count, exact = count + 1, exact and self._problem.status == "optimal"
            if value < best:
                best, point = value, self._domain.project(self._z.value[None])[0]
        objective = self._samples.mean(point) - float(bonus(point[None])[0])
        gap = max(objective - float(best), 0.0) + ACCURACY * max(abs(objective), 1.0)
        return Solution(point, objective, gap if exact else None, count, count)


def _total(cp: Any, samples: Samples, z: Any) -> Any:
    total, costs = 0, samples.costs
    for term in costs.terms:
        A, b = samples.design(term)
        if term.kind == "quadratic":
            # As one quadratic form, so that a branch does not pay for the number of samples.
            root = np.sqrt(term.weight)
            A, b = (root[..., None] * A).reshape(b.size, -1), (root * b).ravel()
            total += cp.quad_form(z, A.T @ A, assume_PSD=True) + 2 * (b @ A) @ z + b @ b
        else:
            e = cp.reshape(A.reshape(b.size, -1) @ z, b.shape, order="C") + b
            total += cp.sum(cp.multiply(term.weight, KINDS[term.kind].expression(cp, e, term.delta)))
    x, u = slice(costs.states), slice(costs.states, costs.states + costs.inputs)
    for function, ticks in costs.functions:
        if not isinstance(function, CvxpyCost):
            raise TypeError("cvxpy cannot take an OracleCost")
        for J, b in zip(samples.jacobian[ticks], samples.offset[ticks], strict=True):
            total += cp.sum(function.f(J[x] @ z + b[x], J[u] @ z + b[u]))
    return total
