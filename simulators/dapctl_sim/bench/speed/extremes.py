"""The suite `sizes`: re-solves on the largest plants allowed, and on process loops late in a run."""

from functools import partial

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl.config import load_config
from dapctl.config.plant import MAX_INPUTS, MAX_STATES
from dapctl.loop.learner import run_job
from dapctl.profiles import make_engine
from dapctl.worker import one_thread
from dapctl_sim.bench.speed.resolves import peak_megabytes
from dapctl_sim.bench.suite import Bench, Findings
from dapctl_sim.plants import ProcessScenario, ProcessWorld
from dapctl_sim.plants.process.bundled import heater
from dapctl_sim.tables import Table

_LARGE = (100, 20), (MAX_STATES, MAX_INPUTS)
_SMOKE = ((10, 2),)
_FULL_SIZE_FROM = 1_000


def sizes(bench: Bench) -> Findings:
    steps = bench.steps or 8_000
    shapes = _LARGE if steps >= _FULL_SIZE_FROM else _SMOKE
    large = bench.map("large plants", [partial(_first_resolve, *shape, bench.learning) for shape in shapes], timed=True)
    loops = bench.map("process loops", [partial(_late_resolves, n, steps, bench.learning) for n in (1, 3)], timed=True)
    tables = [
        Table("The first re-solve of a random dense plant, under an absolute cost", large),
        Table(f"Re-solves of heaters with dead time, in the second half of {steps:,} steps", loops),
    ]
    return Findings({"steps": steps, "large": large, "loops": loops}, tables)


def _first_resolve(states: int, inputs: int, learning: Tree) -> Tree:
    rng, x = np.random.default_rng(0), np.zeros(states)
    A, B = rng.standard_normal((states, states)), rng.standard_normal((states, inputs)) / np.sqrt(states)
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    plant = {"states": states, "inputs": inputs, "u_min": -5, "u_max": 5}
    cost = [{"kind": "l1", "on": "x"}, {"kind": "l1", "on": "u", "weight": 0.1}]
    engine = make_engine(load_config({"plant": plant, "cost": cost, "learning": learning}))
    while not engine.due:
        engine.observe(x)
        x = A @ x + B @ engine.act() + 0.1 * rng.standard_normal(states)
        engine.learn()
    job = engine.job()
    with one_thread():
        outcome, megabytes = run_job(job), peak_megabytes(job)
    engine.conclude(outcome)
    return {"states": states, "inputs": inputs, "failed": engine.failures, "seconds": outcome.seconds, "MB": megabytes}


def _late_resolves(size: int, steps: int, learning: Tree) -> Tree:
    world = ProcessWorld(_heaters(size), steps, 0)
    seconds: list[float] = []
    engine = make_engine(load_config(world.scenario.told(learning=learning)))

    def act(t: int, x: Array, previous: Array) -> Array:
        engine.observe(cost=world.cost.at(0), **world.request(t, x))
        if engine.due:
            with one_thread():
                engine.conclude(outcome := run_job(engine.job()))
            seconds.extend([outcome.seconds] * (t >= steps // 2))
        u = engine.act()
        engine.learn()
        return np.array(u)

    world.rollout(act)
    times = np.percentile(seconds or [np.nan], [50, 100])
    return {"plant": f"{size} × {size}", "failed": engine.failures, "median, s": times[0], "slowest, s": times[1]}


def _heaters(size: int) -> ProcessScenario:
    """In a row. Each also warms the others, more weakly and later the further away they are."""
    table = heater()
    ((own,),) = table["transfer"]
    paths = [own | {"gain": own["gain"] / 3**apart, "delay": own["delay"] * (1 + apart)} for apart in range(size)]
    table["transfer"] = [[paths[abs(i - j)] for j in range(size)] for i in range(size)]
    table["config"]["plant"] |= {"states": size, "inputs": size}
    return ProcessScenario.parse(table | {"name": "heaters"})
