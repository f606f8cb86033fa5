"""The suite `solver`: the optimistic solver beside the cvxpy enumeration, and whole re-solves in a live run."""

import copy
import itertools
import tracemalloc
from functools import partial

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl.config import load_config
from dapctl.loop.learner import Job, run_job
from dapctl.profiles import make_engine
from dapctl_sim.bench.solver_timing import solver_timing
from dapctl_sim.bench.speed.sizes import chain_of
from dapctl_sim.bench.suite import Bench, Findings
from dapctl_sim.plants import World
from dapctl_sim.tables import Table

_PHASES = "early", "late"
_FULL_SIZE_FROM = 10_000
"""With fewer steps the suite is a smoke test, and the comparison with cvxpy shrinks too."""


def solver(bench: Bench) -> Findings:
    steps, cases = bench.steps or 30_000, itertools.product((4, 12, 30), ("quadratic", "l1"))
    resolves = bench.map(
        "re-solves", [partial(resolve_times, *case, steps, bench.learning) for case in cases], timed=True
    )
    note = (
        "Each time is that of the slowest re-solve: early in the first tenth of the run, late in its second half. "
        "Memory is the most that the same re-solve had allocated at once, on top of the interpreter and its libraries."
    )
    (timings,) = bench.map("beside cvxpy", [partial(solver_timing, quick=steps < _FULL_SIZE_FROM)], timed=True)
    tables = [_beside_cvxpy(timings), Table(f"Re-solves on a chain of springs: {steps:,} steps", resolves, note)]
    return Findings({"steps": steps, "enumeration": timings, "resolves": resolves}, tables)


def _beside_cvxpy(timings: list[Tree]) -> Table:
    headings = {
        "cost": "cost",
        "branches": "branches",
        "branches_sampled": "sampled",
        "seconds": "dapctl, s",
        "cvxpy_seconds": "cvxpy, s",
        "speedup": "speed-up",
        "objective_difference": "objective",
        "relative_gap": "gap",
    }
    return Table(
        "One optimistic solve: {states} states, {inputs} inputs, H = {memory}, {samples:,} samples".format(
            **timings[0]
        ),
        [{heading: row[key] for key, heading in headings.items()} for row in timings],
        "CPU time; cvxpy's is extrapolated from the sampled branches. The objective is dapctl's above the best of "
        "those, and the gap is its own bound on the distance to the global optimum; both are relative.",
    )


def resolve_times(states: int, kind: str, steps: int, learning: Tree) -> Tree:
    world = World(chain_of(states, kind), steps, 0)
    engine = make_engine(load_config(world.scenario.told(learning=learning)))
    slowest: dict[str, tuple[float, Job]] = {}

    def act(t: int, x: Array, previous: Array) -> Array:
        engine.observe(x, world.cost.at(0) if t == 1 else None)
        if engine.due:
            job = engine.job()
            outcome = run_job(copy.deepcopy(job))
            engine.conclude(outcome)
            phase = "early" if t < steps / 10 else "late" if t >= steps / 2 else None
            if phase and (phase not in slowest or outcome.seconds > slowest[phase][0]):
                slowest[phase] = outcome.seconds, job
        u = engine.act()
        engine.learn()
        return np.array(u)

    world.rollout(act)
    return {
        "states": states,
        "inputs": len(world.u0),
        "cost": kind,
        "re-solves": engine.policy,
        "failed": engine.failures,
        **{f"{phase}, s": slowest[phase][0] if phase in slowest else np.nan for phase in _PHASES},
        **{f"{phase}, MB": peak_megabytes(slowest[phase][1]) if phase in slowest else np.nan for phase in _PHASES},
    }


def peak_megabytes(job: Job) -> float:
    """In a run of its own, as tracing slows it."""
    tracemalloc.start()
    try:
        run_job(job)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()
