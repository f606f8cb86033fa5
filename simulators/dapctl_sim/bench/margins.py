"""The suite `margins`: dapctl on a loop that is no longer the one it learned, beside a PID of ordinary margins."""

import math
import zlib
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from dapctl.arrays import Tree
from dapctl_sim.bench.batch import FAMILIES, batch
from dapctl_sim.bench.embedded import controller_for, pilot
from dapctl_sim.bench.suite import Bench, Findings
from dapctl_sim.plants import ProcessScenario, ProcessWorld, Trace
from dapctl_sim.plants.process.pid import Pid, Tuning
from dapctl_sim.plants.process.sensitivity import peak_sensitivity
from dapctl_sim.plants.process.tuning import best_pid
from dapctl_sim.tables import Table

SENSITIVITY = 1.7
WAYS: dict[str, tuple[Tree, bool]] = {
    "frozen": ({}, True),
    "bounded": ({"max_sensitivity": SENSITIVITY}, True),
    "learning": ({}, False),
}
"""The [learning] settings of each, and whether it is frozen before the change."""

_UNCHANGED = "unchanged"


def margins(bench: Bench) -> Findings:
    steps, seeds, plants = bench.steps or 3_000, bench.seed_range(1), _plants(bench)
    results = bench.by_seed("margins", [partial(trial, plant, steps, bench.learning) for plant in plants], seeds)
    loops = {plant.name: runs for plant, runs in zip(plants, results, strict=True)}
    summary = {way: _figures([run[way] for runs in results for run in runs]) for way in WAYS}
    each = [
        {"loop": name, "dapctl": way} | _worst([run[way] for run in runs])
        for name, runs in loops.items()
        for way in WAYS
    ]
    note = (
        f"Costs and travel are over those of the best PID with a peak sensitivity of at most {SENSITIVITY:g}, which is "
        f"tuned on the unchanged loop. `bounded` is frozen, with max_sensitivity = {SENSITIVITY:g}. Means are "
        "geometric. The peak is the largest sensitivity that dapctl reports for a learned model."
    )
    run = f"{steps:,} steps to learn, {len(seeds)} seeds"
    return Findings(
        {"steps": steps, "seeds": len(seeds), "summary": summary, "loops": loops},
        [
            Table(f"Cost over the PID's, by loop: {run}", each, "Each figure is that of the worst seed."),
            Table(f"Cost over the PID's: {run}", [{"dapctl": way} | row for way, row in summary.items()], note),
        ],
    )


def trial(plant: ProcessScenario, steps: int, learning: Tree, seed: int) -> Tree:
    """For each of WAYS: the `cost` and the `travel` over the PID's on each variant, and the model's `peak`."""
    seed = seed << 30 ^ zlib.crc32(plant.name.encode())
    school = ProcessWorld(plant, steps, seed)
    tuning = modest_pid(school)
    worlds = {name: ProcessWorld(variant, steps // 2, seed + 1) for name, variant in variants(plant).items()}
    rivals = {name: world.rollout(Pid(tuning).follow(world)) for name, world in worlds.items()}
    peaks: dict[Path, float] = {}
    found = {}
    with TemporaryDirectory() as folder:
        for way, (own, frozen) in WAYS.items():
            settings, saved = learning | own, Path(folder, way if own else "default")
            if saved not in peaks:
                peaks[saved] = _learn(school, settings, saved)
            runs = {name: _meet(world, settings, saved, frozen=frozen) for name, world in worlds.items()}
            with np.errstate(all="ignore"):
                found[way] = {
                    "cost": {name: run.costs.sum() / rivals[name].costs.sum() for name, run in runs.items()},
                    "travel": {name: _travel(run) / _travel(rivals[name]) for name, run in runs.items()},
                    "peak": peaks[saved],
                }
    return found


def modest_pid(world: ProcessWorld) -> Tuning:
    return best_pid(world, lambda tried: np.maximum(peak_sensitivity(world.scenario.sampled, tried) - SENSITIVITY, 0))


def variants(plant: ProcessScenario) -> dict[str, ProcessScenario]:
    ((path,),) = plant.table["transfer"]
    gain, delay = path["gain"], path.get("delay", 0.0)
    changes = {
        _UNCHANGED: {},
        "twice the gain": {"gain": 2 * gain},
        "half the gain": {"gain": gain / 2},
        "more dead time": {"delay": max(1.4 * delay, delay + 2 * plant.dt)},
    }
    return {name: plant.but(transfer=[[path | change]]) for name, change in changes.items()}


def _plants(bench: Bench) -> list[ProcessScenario]:
    """Those that are chosen, or else the middle one of each family."""
    if families := tuple(family for family in FAMILIES if family in bench.parts or "batch" in bench.parts):
        return batch(families)[:: bench.every]
    if bench.every > 1:
        return batch()[:: bench.every]
    return [members[len(members) // 2] for members in (batch((family,)) for family in FAMILIES)]


def _learn(world: ProcessWorld, settings: Tree, file: Path) -> float:
    """Saves what is learned, and returns its peak sensitivity. That is infinite if no loop holds the model."""
    with controller_for(world.scenario, world.seed, **settings) as controller:
        world.rollout(pilot(controller, world))
        controller.save(file)
        model = controller.model()
    return model.margins[0].peak_sensitivity if model and model.margins and model.margins[0].stable else math.inf


def _meet(world: ProcessWorld, settings: Tree, file: Path, *, frozen: bool) -> Trace:
    with controller_for(world.scenario, world.seed, **settings) as controller:
        controller.load(file)
        controller.reset()
        controller.freeze(frozen)
        return world.rollout(pilot(controller, world))


def _travel(trace: Trace) -> np.float64:
    return np.float64(np.abs(np.diff(trace.us, axis=0)).sum())


def _worst(runs: list[Tree]) -> Tree:
    costs = {name: max(run["cost"][name] for run in runs) for name in runs[0]["cost"]}
    travel = max(ratio for run in runs for ratio in run["travel"].values())
    return costs | {"worst travel": travel, "peak": max(run["peak"] for run in runs)}


def _figures(runs: list[Tree]) -> Tree:
    same = [run["cost"][_UNCHANGED] for run in runs]
    changed = [ratio for run in runs for name, ratio in run["cost"].items() if name != _UNCHANGED]
    with np.errstate(all="ignore"):
        means = {_UNCHANGED: np.exp(np.log(same).mean()), "changed": np.exp(np.log(changed).mean())}
    worst = _worst(runs)
    return means | {"worst": max(same + changed), "worst travel": worst["worst travel"], "peak": worst["peak"]}
