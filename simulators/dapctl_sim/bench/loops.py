"""The suite `loops`: dapctl, told nothing of a process, beside the best PID for the very same run."""

import zlib
from functools import partial
from typing import NamedTuple

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl_sim.bench.batch import FAMILIES, batch
from dapctl_sim.bench.embedded import controlled
from dapctl_sim.bench.suite import Bench, Findings
from dapctl_sim.plants import ProcessScenario, ProcessWorld, load_process
from dapctl_sim.plants.process.bundled import PROCESSES
from dapctl_sim.score import Yardstick
from dapctl_sim.tables import Table

PARTS = "bundled", "batch", *FAMILIES
LOST = 3.0


class OverPid(NamedTuple):
    """dapctl's cost over the best PID's."""

    second_half: float
    whole_run: float


def loops(bench: Bench) -> Findings:
    steps, seeds, groups = bench.steps or 3_000, bench.seed_range(1), _groups(bench)
    plants = [plant for group in groups.values() for plant in group]
    runs = bench.by_seed("loops", [partial(over_pid, plant, steps, bench.learning) for plant in plants], seeds)
    ratios = {plant.name: np.array(own) for plant, own in zip(plants, runs, strict=True)}
    each = [{"loop": name} | _figures(own) for name, own in ratios.items()]
    summary = {name: _figures(np.vstack([ratios[plant.name] for plant in group])) for name, group in groups.items()}
    totals = [{"plants": name, "loops": len(groups[name])} | figures for name, figures in summary.items()]
    note = (
        "Each figure is dapctl's cost over that of the PID which does best on the true plant in the second half of "
        f"the very same run. Means are geometric. A run is lost if its second half is over {LOST:g}."
    )
    run = f"{steps:,} steps, {len(seeds)} seeds"
    data = {name: dict(zip(OverPid._fields, own.T, strict=True)) for name, own in ratios.items()}
    return Findings(
        {"steps": steps, "seeds": len(seeds), "summary": summary, "loops": data},
        [
            Table(f"Cost over the best PID's, by loop: {run}", each),
            Table(f"Cost over the best PID's: {run}", totals, note),
        ],
    )


def over_pid(plant: ProcessScenario, steps: int, learning: Tree, seed: int) -> OverPid:
    # With the name in the seed, a mean over many loops is also a mean over many draws of setpoints and loads.
    world = ProcessWorld(plant, steps, seed << 30 ^ zlib.crc32(plant.name.encode(errors="replace")))
    own, rival = controlled(world, **learning).costs, Yardstick.of(world).costs
    with np.errstate(all="ignore"):
        return OverPid(own[steps // 2 :].sum() / rival[steps // 2 :].sum(), own.sum() / rival.sum())


def _groups(bench: Bench) -> dict[str, list[ProcessScenario]]:
    parts = bench.parts or (() if bench.processes else PARTS)
    named = {plant.name for plant in bench.processes}
    bundled = [load_process(name) for name in PROCESSES if "bundled" in parts and name not in named]
    groups = {
        "named": list(bench.processes),
        "bundled": [plant for plant in bundled if not plant.change],
        "batch": batch(tuple(family for family in FAMILIES if family in parts or "batch" in parts))[:: bench.every],
    }
    return {name: group for name, group in groups.items() if group}


def _figures(ratios: Array) -> Tree:
    """From a row of OverPid for each run."""
    with np.errstate(all="ignore"):
        late, whole = np.exp(np.log(ratios).mean(0))
    worst, lost = ratios[:, 0].max(), (ratios[:, 0] > LOST).sum()
    return {"second half": late, "whole run": whole, "worst second half": worst, "lost": lost}
