"""The picture of a process under dapctl and under the best PID: the start of the run, and its end."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dapctl.arrays import Array, Indices
from dapctl_sim.live.beside_pid import priced
from dapctl_sim.live.play import Played
from dapctl_sim.plants import ProcessWorld, Trace
from dapctl_transport.storage import MODES

_WINDOW = 400
_MOST_SIGNALS = 4
"""Of each kind."""


def write_picture(path: Path, world: ProcessWorld, played: Played, pid: Trace) -> None:
    plant, own, width = world.scenario.config.plant, played.trace, min(_WINDOW, world.steps)
    outputs, inputs = plant.x_signals[:_MOST_SIGNALS], plant.u_signals[:_MOST_SIGNALS]
    heights = [1 + 0.8 * flag for flag in priced(world)[: len(outputs)]] + [1] * len(inputs)
    figure = Figure(figsize=(10, 1.35 * sum(heights) + 1), layout="constrained")
    grid = figure.subplots(len(heights), 2, sharex="col", sharey="row", height_ratios=heights)
    windows = {"At the start, knowing nothing": 0, "At the end of the run": world.steps - width}
    for column, (title, first) in zip(grid.T, windows.items(), strict=True):
        ticks = np.arange(first, first + width)
        for i, axes in enumerate(column[: len(outputs)]):
            _draw(axes, ticks, own.readings[:, i], pid.readings[:, i], plant.x_floor[i], plant.x_ceiling[i])
            if priced(world)[i]:
                axes.step(ticks, world.setpoints[ticks, i], "k--", where="post", linewidth=0.9, label="setpoint")
        for j, axes in enumerate(column[len(outputs) :]):
            _draw(axes, ticks, own.us[:, j], pid.us[:, j], -np.inf, np.inf)
        for axes in column:
            _mark_events(axes, ticks, world, played)
        column[0].set_title(title)
        column[-1].set_xlabel("tick")
    for axes, signal in zip(grid[:, 0], outputs + inputs, strict=True):
        axes.set_ylabel(signal.label, parse_math=False)
    figure.align_ylabels()
    legend = {
        label: artist for axes in figure.axes for artist, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path, dpi=120, format="png")


def _draw(axes: Axes, ticks: Indices, own: Array, pid: Array, floor: float, ceiling: float) -> None:
    axes.plot(ticks, own[ticks], color="#0072b2", linewidth=1.6, label="dapctl", zorder=3)
    axes.plot(ticks, pid[ticks], color="#e69f00", linewidth=1.3, label="PID, tuned on the true plant")
    for limit in filter(np.isfinite, (floor, ceiling)):
        axes.axhline(limit, color="#c00000", linewidth=0.9, label="limit", zorder=4)
    axes.margins(x=0)
    axes.spines[["top", "right"]].set_visible(False)


def _mark_events(axes: Axes, ticks: Indices, world: ProcessWorld, played: Played) -> None:
    if (probing := played.modes[ticks] == MODES.index("probing")).any():
        span = axes.get_xaxis_transform()
        axes.fill_between(ticks, 0, 1, where=probing, transform=span, color="0.9", label="test signal")
    for tick in ticks[1:][np.diff(world.loads[ticks], axis=0).any(1)]:
        axes.axvline(tick, color="0.45", linestyle=":", linewidth=1, label="unmeasured load step")
