"""One optimistic re-solve of the paper profile, timed beside the cvxpy enumeration."""

import time
from typing import Any

import numpy as np

from dapctl.costs import checked_cost
from dapctl.paper.parameters import Parameters
from dapctl.paper.ridge import Ridge
from dapctl.paper.subepoch import Resolve
from dapctl.solver.domains import Ball
from dapctl.solver.enumeration import Enumeration
from dapctl.solver.route import solve_sampled

STATES, INPUTS = 4, 2


def solver_timing(quick: bool = False, seed: int = 0) -> list[dict[str, Any]]:
    """A row of figures for a quadratic cost, and one for an absolute cost. Times are CPU seconds.

    The solver's time includes building the problem from disturbances and costs; cvxpy's leaves that and its own
    compilation out. cvxpy solves a sample of the branches, the solver's winner among them, and its median time is
    multiplied by the number of branches. So `objective_difference` checks the winning branch and the sample, and
    `relative_gap` covers the rest.
    """
    H, size = (2, 40) if quick else (8, 1000)
    return [
        _compare(kind, H, size, 2 if quick else others, np.random.default_rng(seed))
        for kind, others in (("quadratic", 100), ("l1", 4))
    ]


def _compare(kind: str, H: int, size: int, others: int, rng: np.random.Generator) -> dict[str, Any]:
    job = _job(kind, H, size, rng)
    ball, times = Ball(job.parameters.radius), []
    for _ in range(5 if kind == "quadratic" else 1):
        start = time.process_time()
        samples, bonus = job.samples(), job.bonus()
        assert samples is not None
        solution = solve_sampled(samples, bonus, ball)
        times.append(time.process_time() - start)

    assert samples is not None
    branches = len(bonus.offsets)
    winner = int((bonus.products(solution.point[None])[0] + bonus.offsets).argmax())
    enumeration = Enumeration(samples, bonus, ball)
    best, branch_times = enumeration.solve([winner]).objective, []  # The first call also compiles the program.
    for branch in rng.choice(branches, others, replace=False):
        start = time.process_time()
        best = min(best, enumeration.solve([branch]).objective)
        branch_times.append(time.process_time() - start)
    seconds, cvxpy_seconds = float(np.median(times)), branches * float(np.median(branch_times))
    return {
        "cost": kind,
        "states": STATES,
        "inputs": INPUTS,
        "memory": H,
        "samples": size,
        "branches": branches,
        "branches_sampled": others + 1,
        "seconds": seconds,
        "cvxpy_seconds": cvxpy_seconds,
        "speedup": cvxpy_seconds / max(seconds, 1e-6),
        "objective_difference": (solution.objective - best) / abs(best),
        "relative_gap": None if solution.gap is None else solution.gap / abs(best),
    }


def _job(kind: str, H: int, size: int, rng: np.random.Generator) -> Resolve:
    """The re-solve after `size` steps of a random stable plant under random actions, with the default parameters."""
    parameters = Parameters(H, alpha=1.0, lambda_Psi=1.0, lambda_w=1.0, radius=3.0, W=5.0)
    A, B = rng.normal(size=(STATES, STATES)), rng.normal(size=(STATES, INPUTS))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    w, u = rng.normal(size=(size + 2 * H + 1, STATES)), rng.normal(size=(size + 2 * H + 1, INPUTS))
    x, unrolled = np.zeros(STATES), Ridge.empty(H * INPUTS + (H - 1) * STATES, STATES, parameters.lambda_Psi)
    for t in range(len(w)):
        x = A @ x + B @ u[t] + w[t]
        if t >= H:
            unrolled.add(np.concatenate([u[t + 1 - H : t + 1].ravel(), w[t + 1 - H : t].ravel()]), x)
    cost = checked_cost([{"kind": kind, "on": "x"}, {"kind": kind, "on": "u"}], STATES, INPUTS)
    return Resolve(parameters, np.zeros((INPUTS, STATES)), np.zeros(INPUTS), unrolled, w, [cost] * size, {})
