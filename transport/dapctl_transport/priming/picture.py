"""The log, with the model's simulated response drawn over it."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dapctl.arrays import Array
from dapctl_transport.cli.options import printable
from dapctl_transport.priming.logs import LogError, Recording
from dapctl_transport.priming.review import Review

_MOST_PANELS = 8
"""For the states, and again for the inputs and disturbances."""
_LONGEST_NAME = 100
_TIMES = ("h", 3600.0, 5.0), ("min", 60.0, 30.0), ("s", 1.0, 0.0)
"""A unit, its seconds, and how many of it a log must last."""
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": "medium",
    "svg.fonttype": "none",
}


def draw(path: Path, title: str, recording: Recording, period: float | None, review: Review | None) -> None:
    """In the format that the file's name ends in."""
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = _figure(title, recording, period, review)
        try:
            figure.savefig(path, dpi=110)
        except OSError as error:
            raise LogError(f"{path}: cannot be written: {error.strerror}; nothing was stored") from None


def _figure(title: str, recording: Recording, period: float | None, review: Review | None) -> Figure:
    states, causes = recording.x_names[:_MOST_PANELS], (recording.u_names + recording.d_names)[:_MOST_PANELS]
    heights = [2.6] * len(states) + [1.1] * len(causes)
    figure = Figure(figsize=(10, 1 + sum(heights)), layout="constrained")
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    ticks, drives = np.arange(len(recording.xs), dtype=float), np.hstack([recording.us, recording.ds])
    unit, size = next(((u, s / period) for u, s, n in _TIMES if period and len(ticks) * period >= n * s), ("ticks", 1))
    time = ticks / size
    for i, axes in enumerate(panels[: len(states)]):
        _state(axes, time, recording.xs[:, i], review, i)
    for axes, drive in zip(panels[len(states) :], drives.T, strict=False):
        axes.plot(time, drive, drawstyle="steps-post", color="tab:green", linewidth=1)
    for axes, name in zip(panels, states + causes, strict=True):
        axes.set_title(printable(name)[:_LONGEST_NAME])
        axes.grid(alpha=0.25)
        axes.vlines(time[np.isnan(drives[:, 0])], 0, 1, "0.6", ":", transform=axes.get_xaxis_transform())
    panels[-1].set_xlabel(f"time ({unit})" + ", with the gaps closed at the dotted lines" * bool(recording.gaps))
    signals = recording.xs.shape[1] + drives.shape[1]
    figure.suptitle(
        printable(title)[:_LONGEST_NAME] + f": {len(heights)} of {signals} signals" * (len(heights) < signals)
    )
    lines = {line.get_label(): line for axes in panels[: len(states)] for line in axes.get_lines()}
    figure.legend(lines.values(), map(str, lines), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _state(axes: Axes, time: Array, x: Array, review: Review | None, i: int) -> None:
    axes.plot(time, x, ".", color="0.45", markersize=3, label="readings", rasterized=len(x) > 5000)
    if review is None:
        return
    low, high = axes.get_ylim()
    axes.plot(
        time, review.values[:, i], color="tab:red", linewidth=1.3, zorder=3, label="the model, from the inputs alone"
    )
    if (curve := review.curves[i]) and any(state == i for state, _ in review.disputed):
        axes.plot(time, curve.values, "--", color="tab:blue", linewidth=1.3, label="the closest simple curve")
    # A model that runs away must not flatten the readings.
    bottom, top = axes.get_ylim()
    axes.set_ylim(max(bottom, 2 * low - high), min(top, 2 * high - low))
