"""The benchmark's pictures. No window and no global state: each is a bare Figure."""

import math

import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from dapctl.arrays import Array
from dapctl_sim.bench.baselines import CONTENDERS
from dapctl_sim.bench.standings import Standings
from dapctl_transport.cli.options import printable

COLOURS = dict(
    zip(CONTENDERS, ("#0072b2", "#d55e00", "#e69f00", "#009e73", "#cc79a7", "#888888", "black"), strict=True)
)


def regret_figure(standings: Standings, ticks: Array, *, root_guide: bool = False) -> Figure:
    """A panel for each plant: medians as lines, and the range over the seeds around dapctl's."""
    figure = _panels(len(standings))
    for axes, (plant, field) in zip(figure.axes, standings.items(), strict=True):
        axes.set_xscale("log")
        if all((standing.curves > 1).all() for standing in field.values()):
            axes.set_yscale("log")
            _plain_ticks(axes.yaxis)
        else:
            axes.set_yscale("symlog", linthresh=10, linscale=0.5)
        for name, standing in field.items():
            curves = np.clip(standing.curves, -1e7, 1e7)
            median, own = np.median(curves, axis=0), name == "dapctl"
            axes.plot(ticks, median, color=COLOURS[name], label=CONTENDERS[name].label, linewidth=2.2 if own else 1.2)
            if own:
                axes.fill_between(ticks, curves.min(0), curves.max(0), color=COLOURS[name], alpha=0.15, linewidth=0)
            if own and root_guide:
                late = ticks >= ticks[-1] / 100
                axes.plot(
                    ticks[late], median[late][0] * np.sqrt(ticks[late] / ticks[late][0]), "k:", label="growth as √T"
                )
        axes.set(xlabel="steps T", ylabel="regret, in steps of the reference")
        axes.set_title(printable(plant), parse_math=False)
    return _with_legend(figure)


def latency_figure(samples: dict[str, dict[str, Array]]) -> Figure:
    """A panel for each set-up: the share of round trips that took longer than a given time."""
    figure = _panels(len(samples))
    for axes, (title, servers) in zip(figure.axes, samples.items(), strict=True):
        for (server, seconds), colour in zip(servers.items(), (COLOURS["dapctl"], COLOURS["idle"]), strict=True):
            axes.loglog(
                1e6 * np.sort(seconds), np.arange(len(seconds), 0, -1) / len(seconds), color=colour, label=server
            )
        _plain_ticks(axes.xaxis)
        axes.set(title=title, xlabel="round trip, µs", ylabel="share that took longer")
    return _with_legend(figure)


def _plain_ticks(axis: Axis) -> None:
    """On a logarithmic axis that may span less than two decades, where the default labels are too few or collide."""
    axis.set_major_locator(ticker.LogLocator(subs=(1, 3), numticks=20))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def _panels(count: int) -> Figure:
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(4.2 * columns, 7), 3.2 * rows + 0.6), layout="constrained")
    for index in range(count):
        axes = figure.add_subplot(rows, columns, index + 1)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _with_legend(figure: Figure) -> Figure:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure
