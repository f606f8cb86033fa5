"""What a run against a daemon came to."""

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl_sim.live.beside_pid import loop_table
from dapctl_sim.live.play import Played
from dapctl_sim.plants import AnyWorld, ProcessWorld
from dapctl_sim.score import Yardstick
from dapctl_sim.tables import Table

SUMMARY_VERSION = 1

_LABELS = {"idle": "no control", "dapctl": "dapctl", "reference": "known-model optimum"}


def percentiles(seconds: Array) -> dict[str, float]:
    """In microseconds."""
    known = seconds[np.isfinite(seconds)]
    levels = {"p50": 50, "p99": 99, "p99.9": 99.9, "max": 100}
    return {name: 1e6 * float(np.percentile(known, level)) if len(known) else np.nan for name, level in levels.items()}


def summarise(world: AnyWorld, played: Played, yardstick: Yardstick) -> Tree:
    idle = world.rollout(world.base_policy).costs
    runs = {"dapctl": played.trace.costs, "idle": idle, "reference": yardstick.costs}
    beyond = 100 * world.beyond(played.trace.xs[world.steps // 2 : -1]).mean()
    with np.errstate(over="ignore"):
        return {
            "version": SUMMARY_VERSION,
            "plant": world.scenario.name,
            "steps": world.steps,
            "seed": world.seed,
            "reference": "best_pid" if isinstance(world, ProcessWorld) else "known_model",
            "mean_cost": {name: costs.mean() for name, costs in runs.items()},
            "second_half_cost": {name: costs[world.steps // 2 :].mean() for name, costs in runs.items()},
            "second_half_excess_percent": {name: yardstick.excess(costs) for name, costs in runs.items()},
            "second_half_beyond_limits_percent": beyond if world.scenario.has_output_limits else None,
            "regret": yardstick.regret(played.trace.costs)[-1],
            "round_trip_us": percentiles(played.round_trips),
            "policies": sum(event.name == "policy" for event in played.events),
            "skipped_ticks": played.skipped,
            "unanswered_steps": played.unanswered,
        }


def summary_tables(world: AnyWorld, summary: Tree) -> list[Table]:
    labels, rival = dict(_LABELS), "known model"
    if np.any(world.scenario.config.plant.gain):
        labels["idle"] = "no control but the base gain"
    if isinstance(world, ProcessWorld):
        labels["reference"] = rival = "best PID"
    elif world.scenario.noise.kind == "periodic":  # It cannot see the load coming, so it can be beaten.
        labels["reference"] = "known-model feedback"
    costs = [
        {
            "controller": label,
            "whole run": summary["mean_cost"][name],
            "second half": summary["second_half_cost"][name],
            f"% above {rival}": round(summary["second_half_excess_percent"][name], 1),
        }
        for name, label in labels.items()
    ]
    timing = summary["round_trip_us"] | {
        key.replace("_", " "): summary[key] for key in ("skipped_ticks", "unanswered_steps")
    }
    note = ""
    if (beyond := summary["second_half_beyond_limits_percent"]) is not None:
        note = f"dapctl was past a floor or a ceiling on {beyond:.2g}% of the second half. The others ignore them."
    tables = [Table(f"Mean cost on {summary['plant']}, {world.steps:,} steps on the same noise", costs, note)]
    if isinstance(world, ProcessWorld) and "second_half_signals" in summary:
        tables.append(loop_table(world, summary["second_half_signals"]))
    return [*tables, Table("Round trip, µs", [timing])]
