"""The optimistic re-solve: minimise a convex cost minus a bonus that is the largest of 2m affine functions."""

from dapctl.solver.bonus import Bonus, Branches
from dapctl.solver.convex.search import solve_convex
from dapctl.solver.objective import Smooth
from dapctl.solver.quadratic import solve_quadratic
from dapctl.solver.solution import Solution

__all__ = ["Bonus", "Branches", "Smooth", "Solution", "solve_convex", "solve_quadratic"]
