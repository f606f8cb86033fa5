"""A run of a process beside that of the best PID, in the terms in which a loop is judged."""

import numpy as np

from dapctl.arrays import Mask, Tree
from dapctl_sim.plants import ProcessWorld, Trace
from dapctl_sim.tables import Table

LABELS = {"dapctl": "dapctl", "reference": "best PID"}


def priced(world: ProcessWorld) -> Mask:
    """The outputs that the cost depends on."""
    terms = [term.weight[0][:, None] * term.matrix[:, : len(world.setpoint)] for term in world.cost.terms]
    return np.asarray(np.vstack(terms).any(0))


def loop_figures(world: ProcessWorld, trace: Trace) -> Tree:
    """Over the second half, in the plant's units. Each list has an entry for each output, or for each input."""
    plant, half = world.scenario.config.plant, world.steps // 2
    xs, moves = trace.xs[half:-1], np.diff(trace.us, axis=0, prepend=[world.u0])[half:]
    with np.errstate(over="ignore", invalid="ignore"):
        return {
            "mean_error": np.abs(xs - world.setpoints[half:]).mean(0),
            "mean_move": np.abs(moves).mean(0),
            "furthest_past_limit": np.fmax(xs - plant.x_ceiling, plant.x_floor - xs).max(0, initial=0.0),
        }


def loop_table(world: ProcessWorld, figures: Tree) -> Table:
    """From the `loop_figures` of each controller."""
    plant = world.scenario.config.plant
    limited = np.isfinite(plant.x_floor) | np.isfinite(plant.x_ceiling)
    kinds = (
        ("mean_error", "mean error", plant.x_signals, priced(world)),
        ("furthest_past_limit", "furthest past a limit", plant.x_signals, limited),
        ("mean_move", "mean move in a tick", plant.u_signals, np.ones(plant.inputs, bool)),
    )
    rows = [
        {"signal": signals[i].label, "figure": figure}
        | {label: figures[name][key][i] for name, label in LABELS.items()}
        for key, figure, signals, shown in kinds
        for i in np.flatnonzero(shown)
    ]
    return Table("The second half, signal by signal", rows)
