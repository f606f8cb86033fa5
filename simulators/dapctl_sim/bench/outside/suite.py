"""The tasks of the suite `outside`, and its tables."""

from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec

import numpy as np

from dapctl.arrays import Tree
from dapctl.errors import ConfigError
from dapctl_sim.bench.outside import eastman, motors
from dapctl_sim.bench.outside.trial import EPISODES, Trial, run_trial
from dapctl_sim.bench.suite import Bench, Findings
from dapctl_sim.tables import Table

TASKS = {
    "dc_speed": motors.DC_SPEED,
    "pmsm_current": motors.PMSM_CURRENT,
    "reactor_temperature": eastman.REACTOR_TEMPERATURE,
    "outer_loops": eastman.OUTER_LOOPS,
}


def require_simulators() -> None:
    if missing := [package for package in ("gym_electric_motor", "tep_studio") if not find_spec(package)]:
        raise ConfigError(f"--suite outside needs {' and '.join(missing)}; in a clone, pip install '.[outside]'")


def outside(bench: Bench) -> Findings:
    from dapctl_sim.bench.outside.figure import episodes_figure

    names, seeds = bench.parts or [*TASKS], bench.seed_range(5)
    runs = bench.by_seed("outside", [partial(run_trial, TASKS[n], bench.steps, bench.learning) for n in names], seeds)
    trials = dict(zip(names, runs, strict=True))
    figures = {name: [_figures(trial) for trial in own] for name, own in trials.items()}
    summary = {name: _summary(rows) for name, rows in figures.items()}
    worst = {name: max(own, key=_badness) for name, own in trials.items()}
    note = (
        "The cost is the absolute error, and the travel is the inputs' absolute moves. Each is dapctl's over that of "
        "the simulator's own controller, on the ticks that both completed. Later means after the first episode. Early "
        "trips are those under the test signal. A seed passes with no later trip and a later cost of at most 1."
    )
    run = f"{EPISODES} episodes, {len(seeds)} seeds"
    each = [{"task": name} | row for name, rows in figures.items() for row in rows]
    totals = [{"task": name} | row for name, row in summary.items()]
    return Findings(
        {"episodes": EPISODES, "seeds": len(seeds), "summary": summary, "tasks": figures},
        [
            Table(f"Beside the simulators' own controllers, by seed: {run}", each),
            Table(f"Beside the simulators' own controllers: {run}", totals, note),
        ],
        episodes_figure(worst),
    )


def _figures(trial: Trial) -> Tree:
    costs, travel = trial.totals(trial.task.costs), trial.totals(trial.task.travel)
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "seed": trial.seed,
            "test signal, ticks": trial.test_signal,
            "early trips": trial.early_trips,
            "later trips": trial.later_trips,
            "own controller's trips": trial.own_trips,
            "first cost": np.divide(*costs[0]),
            "later cost": np.divide(*costs[1:].sum(0)),
            "later travel": np.divide(*travel[1:].sum(0)),
        }


def _badness(trial: Trial) -> tuple[int, float]:
    return trial.later_trips, _figures(trial)["later cost"]


def _summary(rows: Sequence[Tree]) -> Tree:
    """Trips are summed over the seeds, and ratios are medians."""
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    return (
        {key: sum(values) for key, values in columns.items() if key.endswith("trips")}
        | {key: np.median(columns[key]) for key in ("first cost", "later cost", "later travel")}
        | {"worst later cost": max(columns["later cost"])}
        | {"seeds that pass": sum(not row["later trips"] and bool(row["later cost"] <= 1) for row in rows)}
    )
