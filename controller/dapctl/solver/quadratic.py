"""The exact re-solve for quadratic costs. The branches differ only in a linear term, so they share one eigh."""

import numpy as np

from dapctl.arrays import Array
from dapctl.solver.bonus import Branches
from dapctl.solver.objective import Rows
from dapctl.solver.secular import solve_secular
from dapctl.solver.solution import Solution

_FEW = 3000
"""With no more slopes than this in all, pruning costs more than it saves."""
_LEADERS = 8
_BATCH = 512


def solve_quadratic(hessian: Array, gradient: Array, bonus: Branches, radius: float) -> Solution:
    """The global minimum of ½ zᵀHz + gᵀz − bonus(z) over ‖z‖ ≤ radius. H is symmetric, and may be singular.

    Raises ValueError if the problem holds a number that is not finite.
    """
    if not np.isfinite(hessian.sum() + gradient.sum() + bonus.norms.sum() + bonus.offsets.sum()):
        raise ValueError("the cost or the bonus is not finite")
    problem = _Problem(hessian, gradient, bonus, radius)
    live = np.arange(len(bonus.offsets))
    if live.size * bonus.size <= _FEW:
        problem.solve(live)
        return problem.solution()
    lower = problem.rough_bounds(problem.ladder())
    size = _LEADERS
    while live.size:
        live = live[np.argsort(lower[live], kind="stable")]
        before = problem.best
        problem.solve(live[:size])
        if problem.best < before:
            lower = np.maximum(lower, problem.rough_bounds(np.array([problem.nu])))
        live = live[size:]
        live, size = live[lower[live] < problem.best], _BATCH
    return problem.solution()


class _Problem:
    """The problem in the eigenvectors Q of H, and the best branch so far.

    For every ν ≥ 0, a branch with linear term b is at least −½ Σ b_i² / (curvature_i + ν) − ½ (ν + shift) radius².
    """

    def __init__(self, hessian: Array, gradient: Array, bonus: Branches, radius: float) -> None:
        eigenvalues, self._Q = np.linalg.eigh(hessian)
        negative = eigenvalues[0] < -1e-12 * abs(eigenvalues[-1])
        self._shift = -eigenvalues[0] if negative else 0.0
        self._curvature = np.maximum(eigenvalues + self._shift, 0.0)
        self._g, self._bonus, self._radius = gradient @ self._Q, bonus, radius
        self._z = np.zeros(bonus.size)
        self._branches = self._steps = 0
        self._lower = self.best = np.inf
        self.nu = 0.0

    def ladder(self) -> Array:
        """Multipliers that span those of the branches."""
        top: float = (np.linalg.norm(self._g) + self._bonus.norms.max()) / self._radius
        return np.geomspace(1, 1 / 512, 4, dtype=np.float64) * max(top, 1e-150)

    def rough_bounds(self, nu: Array) -> Array:
        """A lower bound on every branch that needs only the length of its slope; the best over the given ν."""
        weights = 1 / (self._curvature + nu[:, None])
        with np.errstate(over="ignore", invalid="ignore"):
            dual = self._dual(self._g, nu)[:, None] + self._bonus.products((weights * self._g) @ self._Q.T)
            bounds = dual - weights[:, :1] / 2 * self._bonus.norms**2
        best: Array = np.fmax.reduce(bounds, initial=-np.inf) - self._bonus.offsets
        return best

    def solve(self, branches: Rows) -> None:
        b, offsets = self._g - self._bonus.slopes(branches) @ self._Q, self._bonus.offsets[branches]
        if self._branches:
            hopeful = self._dual(b, np.array([self.nu])) - offsets < self.best
            if not hopeful.any():
                return
            b, offsets = b[hopeful], offsets[hopeful]
        z, nu, steps = solve_secular(self._curvature, b, self._radius)
        if self._shift:
            # The hard case: H curves down along its first eigenvector, so z takes up the rest of the radius there.
            rest = np.maximum(self._radius**2 - np.vecdot(z[:, 1:], z[:, 1:]), 0.0)
            z[:, 0] = np.copysign(np.sqrt(rest), z[:, 0])
        values = np.vecdot(z, (self._curvature - self._shift) / 2 * z + b) - offsets
        duals = (np.vecdot(b, z) - (nu + self._shift) * self._radius**2) / 2 - offsets
        self._lower = min(self._lower, duals.min())
        self._branches, self._steps = self._branches + len(b), self._steps + steps
        winner = values.argmin()
        if values[winner] < self.best:
            self.best, self._z, self.nu = values[winner], z[winner], nu[winner]

    def solution(self) -> Solution:
        gap = max(float(self.best - self._lower), 0.0)
        return Solution(self._Q @ self._z, float(self.best), gap, self._branches, self._steps)

    def _dual(self, b: Array, nu: Array) -> Array:
        with np.errstate(over="ignore"):
            dual: Array = (
                -(np.vecdot(b, b / (self._curvature + nu[:, None])) + (nu + self._shift) * self._radius**2) / 2
            )
        return dual
