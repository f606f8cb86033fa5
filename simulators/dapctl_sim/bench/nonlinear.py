"""The suite `nonlinear`: dapctl, told nothing of a plant from physics, beside a gain-scheduled and a fixed PID."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl_sim.bench.embedded import controlled
from dapctl_sim.bench.suite import Bench, Findings
from dapctl_sim.plants import ProcessWorld, Trace, load_process, process_world
from dapctl_sim.plants.nonlinear.bundled import NONLINEAR
from dapctl_sim.plants.nonlinear.scenario import PhysicalScenario
from dapctl_sim.plants.nonlinear.schedule import scheduled_pid
from dapctl_sim.plants.nonlinear.tuning import best_schedule
from dapctl_sim.plants.process.pid import Pid
from dapctl_sim.plants.process.tuning import best_pid
from dapctl_sim.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STEPS = 3_600
"""Each half takes a bundled plant once round its setpoints."""
RIVAL, FIXED, OWN = "scheduled PID", "fixed PID", "dapctl"

_COLOURS = {FIXED: "0.65", RIVAL: "#e69f00", OWN: "#0072b2"}


class Ratios(NamedTuple):
    """One run over another: the cost of the second half and of the whole, and the input's travel in the second half."""

    late: float
    whole: float
    travel: float


def world_for(name: str, seed: int = 0, steps: int = STEPS) -> ProcessWorld:
    return process_world(load_process(name), steps, seed)


def scheduled_run(world: ProcessWorld) -> Trace:
    assert isinstance(world.scenario, PhysicalScenario)
    plant = world.scenario.dynamics
    return world.rollout(scheduled_pid(best_schedule(plant, world), plant, world))


def fixed_run(world: ProcessWorld) -> Trace:
    return world.rollout(Pid(best_pid(world)).follow(world))


def ratios(run: Trace, rival: Trace) -> Ratios:
    def sums(trace: Trace) -> Array:
        half = len(trace.costs) // 2
        return np.array([trace.costs[half:].sum(), trace.costs.sum(), np.abs(np.diff(trace.us[half:, 0])).sum()])

    with np.errstate(all="ignore"):
        return Ratios(*(sums(run) / sums(rival)).tolist())


def runs_figure(cases: Sequence[tuple[ProcessWorld, Mapping[str, Trace]]]) -> "Figure":
    """For each world, the true output and the action of each of its runs."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(15, 0.5 + 4 * len(cases)), layout="constrained")
    grid = figure.subplots(2 * len(cases), sharex=True, height_ratios=[3, 2] * len(cases))
    for (world, runs), (above, below) in zip(cases, grid.reshape(-1, 2), strict=True):
        scenario = world.scenario
        assert isinstance(scenario, PhysicalScenario)
        for name, trace in runs.items():
            above.plot(trace.xs[:-1], color=_COLOURS.get(name), linewidth=0.9, label=name)
            below.plot(trace.us, color=_COLOURS.get(name), linewidth=0.7)
        above.plot(world.setpoints, "k--", linewidth=0.6, label="setpoint")
        above.set_yscale("log" if scenario.dynamics.physics.noise_in_proportion else "linear")
        above.set_title(f"{scenario.name}, seed {world.seed}", parse_math=False)
        above.set_ylabel(scenario.config.plant.x_signals[0].label, parse_math=False)
        below.set_ylabel(scenario.config.plant.u_signals[0].label, parse_math=False)
    grid[-1].set(xlabel="tick", xmargin=0)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def nonlinear(bench: Bench, plots: Path | None = None) -> Findings:
    """`plots` is a folder for a picture of each run."""
    steps, seeds = bench.steps or STEPS, bench.seed_range(3)
    plants = {plant.name: plant for plant in bench.processes or map(load_process, NONLINEAR)}
    worlds = [process_world(plant, steps, seed) for plant in plants.values() for seed in seeds]
    cases = [*zip(worlds, bench.map("nonlinear", [partial(_runs, w, bench.learning) for w in worlds]), strict=True)]
    if plots:
        for world, runs in cases:
            stem = "".join(letter if letter.isalnum() else "_" for letter in world.scenario.name)
            runs_figure([(world, runs)]).savefig(plots / f"{stem}-{world.seed}.png", dpi=110)
    shape = len(plants), len(seeds), -1
    own, fixed = (np.reshape([ratios(runs[who], runs[RIVAL]) for _, runs in cases], shape) for who in (OWN, FIXED))
    rows = [{"plant": name} | _figures(*both) for name, *both in zip(plants, own, fixed, strict=True)]
    summary = _figures(np.vstack([*own]), np.vstack([*fixed]))
    note = (
        "Each figure is over that of a PID with characterisers and a gain schedule, searched on the true plant. Late "
        "cost and travel are those of the second half. Means are geometric. The plot shows each plant's worst seed."
    )
    data = {
        name: dict(zip(Ratios._fields, mine.T, strict=True)) | {"fixed_pid_late": theirs[:, 0]}
        for name, mine, theirs in zip(plants, own, fixed, strict=True)
    }
    title = f"dapctl over the gain-scheduled PID: {steps:,} steps, {len(seeds)} seeds"
    return Findings(
        {"steps": steps, "seeds": len(seeds), "summary": summary, "plants": data},
        [Table(title, [*rows, {"plant": "all"} | summary], note)],
        runs_figure([cases[row * len(seeds) + worst] for row, worst in enumerate(own[..., 0].argmax(1))]),
    )


def _runs(world: ProcessWorld, learning: Tree) -> dict[str, Trace]:
    return {FIXED: fixed_run(world), RIVAL: scheduled_run(world), OWN: controlled(world, **learning)}


def _figures(own: Array, fixed: Array) -> Tree:
    """From a row of Ratios for each run."""
    with np.errstate(all="ignore"):
        means, fixed_means = (np.exp(np.log(rows).mean(0)) for rows in (own, fixed))
    worst = {"worst late": own[:, 0].max()}
    return dict(zip(Ratios._fields, means, strict=True)) | worst | {"fixed PID, late": fixed_means[0]}
