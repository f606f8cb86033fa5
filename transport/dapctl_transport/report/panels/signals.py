"""States against their setpoints, and actions against their limits."""

import math

import numpy as np

from dapctl.arrays import Array
from dapctl_transport.report.chart import Chart, card, legend
from dapctl_transport.report.decimate import envelope
from dapctl_transport.report.markup import Html
from dapctl_transport.report.scales import Scale, figure
from dapctl_transport.report.view import BUCKETS, View

_NEAR = 3.0
"""A limit is drawn if it is within this many spans of the signal; a farther one would flatten it."""


def states(view: View) -> Html:
    plant, steps, charts = view.journal.config.plant, view.steps, []
    for i, limits in enumerate(zip(plant.x_min, plant.x_max, strict=True)):
        x, setpoint = np.array(steps["x"][:, i]), np.array(steps["setpoint"][:, i])
        chart = _signal(view, x, "state", setpoint, "target", limits)
        distance = envelope(view.at, np.abs(x - setpoint), 1).mean[0]
        charts.append(chart.render(f"x[{i}]", f"mean distance from setpoint {figure(distance)}"))
    keys = [("state", _reading(view, "reading")), ("target", "setpoint")]
    keys += [("limit", "limit")] * any(map(math.isfinite, plant.x_min + plant.x_max))
    return card("States", legend(*keys), *charts, columns=_columns(len(charts)))


def actions(view: View) -> Html:
    plant, steps, charts = view.journal.config.plant, view.steps, []
    keys = {"action": _reading(view, "action"), "limit": "limit"}
    for i, (low, high) in enumerate(zip(plant.u_min, plant.u_max, strict=True)):
        u, applied = np.array(steps["u"][:, i]), np.append(steps["applied"][1:, i], np.nan)
        # Each new run starts from rest whatever came before, so a few ticks differ in any journal.
        differs = np.count_nonzero(np.abs(applied - u) > 0.01 * np.ptp(u)) > max(3, 0.002 * len(u))
        if differs:
            keys["applied"] = "really applied"
        chart = _signal(view, u, "action", applied if differs else None, "applied", (low, high))
        detail = f"limits {figure(low)} to {figure(high)}, reached on {np.mean((u <= low) | (u >= high)):.1%} of steps"
        limited = math.isfinite(low) or math.isfinite(high)
        charts.append(chart.render(f"u[{i}]", detail.replace("inf", "∞") if limited else "no limits"))
    return card("Actions", legend(*keys.items()), *charts, columns=_columns(len(charts)))


def _signal(
    view: View, values: Array, style: str, beside: Array | None, beside_style: str, limits: tuple[float, float]
) -> Chart:
    layers = {style: view.envelope(values)} | ({} if beside is None else {beside_style: view.envelope(beside)})
    extremes = [edge for layer in layers.values() for edge in (layer.low, layer.high)]
    own = Scale.around(extremes)
    near = [limit for limit in limits if -_NEAR <= own.share(limit) <= 1 + _NEAR]
    chart = Chart(view.scale, Scale.around([*extremes, np.array(near)]))
    for name, layer in layers.items():
        chart.band(layer, name)
    for limit in near:
        chart.level(limit, "limit")
    return chart


def _reading(view: View, what: str) -> str:
    size = len(view.at) / BUCKETS
    return f"mean and range of each {size:,.0f} steps" if size >= 2 else what


def _columns(charts: int) -> int:
    return 1 if charts == 1 else 3 if charts == 3 or charts > 4 else 2
