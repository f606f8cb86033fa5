"""Chooses the method for a re-solve over sampled costs."""

from dataclasses import replace

from dapctl.arrays import Array
from dapctl.solver.bonus import Branches
from dapctl.solver.convex.search import solve_convex
from dapctl.solver.domains import Ball, Domain
from dapctl.solver.quadratic import solve_quadratic
from dapctl.solver.sampled import SampledCost, Samples
from dapctl.solver.solution import Solution

MAX_EVALUATIONS = 40_000
MAX_EFFORT = 2e10
"""In multiplications, roughly. With these two limits a solve takes some seconds at most."""


def solve_sampled(
    samples: Samples, bonus: Branches, domain: Domain, start: Array | None = None, tolerance: float = 1e-4
) -> Solution:
    """Minimise the mean cost of the samples minus the bonus."""
    cost, functions = SampledCost(samples), samples.costs.functions
    if not cost.entries and isinstance(domain, Ball):
        solution = solve_quadratic(cost.hessian, cost.gradient, bonus, domain.radius)
        return replace(solution, objective=solution.objective + cost.constant)
    # An entry's loss costs as much as 30 multiplications, and a call of a Python cost as 300,000.
    effort = (cost.entries + 2 * bonus.size) * (bonus.size + 30) + 300_000 * len(functions)
    # A Python cost is either smooth, and quickly solved, or has kinks that keep the gap open whatever the budget.
    budget = max(min(int(MAX_EFFORT / effort), MAX_EVALUATIONS) // (2 if functions else 1), 20 * bonus.size)
    return solve_convex(cost, bonus, domain, start, budget, tolerance)
