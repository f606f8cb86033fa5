"""States against their setpoints and limits, actions against theirs, and the disturbances and prices that they met."""

import math
from collections.abc import Sequence

import numpy as np

from dapctl.arrays import Array
from dapctl.config.signals import Signal
from dapctl_transport.report.chart import Chart, card, legend
from dapctl_transport.report.markup import Html
from dapctl_transport.report.panels.timeline import reloads
from dapctl_transport.report.scales import Scale, figure
from dapctl_transport.report.view import BUCKETS, View
from dapctl_transport.storage.segment import errors

_NEAR = 3.0
"""A limit is drawn if it is within this many spans of the signal; a farther one would flatten it."""


def states(view: View) -> Html:
    plant, steps, charts = view.journal.config.plant, view.steps, []
    keys = {"state": _reading(view, "reading"), "target": "setpoint"}
    floors, ceilings = (rows[view.rows] for rows in view.journal.limits())
    lows, highs = (view.journal.configured(key)[view.rows] for key in ("x_min", "x_max"))
    error, columns = errors(steps, plant), _columns(plant.states)
    for i, signal in enumerate(plant.x_signals):
        setpoint, span = np.array(steps["setpoint"][:, i]), plant.x_wrap[i]
        x = setpoint + error[:, i] if span else np.array(steps["x"][:, i])
        sides = (floors[:, i], lows[:, i]), (ceilings[:, i], highs[:, i])
        bounds = [("bound", own) for own, guard in sides if np.any(own != guard)]
        chart = _signal(view, {"state": x, "target": setpoint}, [*bounds, *(("limit", guard) for _, guard in sides)])
        distances = np.abs(error[np.isfinite(error[:, i]), i])
        details = [f"mean distance from setpoint {_amount(distances.mean(), signal)}"] if len(distances) else []
        if bounds:
            details.append(f"past its floor or ceiling on {np.mean((x < floors[:, i]) | (x > ceilings[:, i])):.1%}")
            keys["bound"] = "floor and ceiling"
        details += [f"wraps at {_amount(span, signal)}, drawn nearest its setpoint"] * bool(span)
        charts.append(chart.render(signal.label, ", ".join(details + _missing(x)), view.labels(columns)))
    if np.isfinite(lows).any() or np.isfinite(highs).any():
        keys["limit"] = "limit"
    return card("States", _legend(view, keys), *charts, columns=columns)


def actions(view: View) -> Html:
    plant, steps, charts = view.journal.config.plant, view.steps, []
    keys, columns = {"action": _reading(view, "action"), "limit": "limit"}, _columns(plant.inputs)
    lows, highs = (view.journal.configured(key)[view.rows] for key in ("u_min", "u_max"))
    for i, (signal, low, high) in enumerate(zip(plant.u_signals, lows.T, highs.T, strict=True)):
        u, applied = np.array(steps["u"][:, i]), np.append(steps["applied"][1:, i], np.nan)
        layers = {"action": u}
        # Each new run starts from rest whatever came before, so a few ticks differ in any journal.
        if np.count_nonzero(np.abs(applied - u) > 0.01 * np.ptp(u)) > max(3, 0.002 * len(u)):
            keys["applied"], layers["applied"] = "really applied", applied
        chart = _signal(view, layers, [("limit", low), ("limit", high)])
        detail = f"limits {_limits(low, high, signal)}, reached on {np.mean((u <= low) | (u >= high)):.1%} of steps"
        if levels := plant.u_levels[i]:
            detail = f"{len(levels)} levels, dwell {plant.u_dwell[i]}, {np.count_nonzero(np.diff(u)):,} switches"
        limited = np.isfinite(low).any() or np.isfinite(high).any()
        details = [detail if limited else "no limits", *_missing(steps["applied"][:, i], "applied action unknown")]
        charts.append(chart.render(signal.label, ", ".join(details), view.labels(columns)))
    return card("Actions", _legend(view, keys), *charts, columns=columns)


def given(view: View) -> Html:
    """What the controller was told but could not change. Nothing, if there was none."""
    plant, prices = view.journal.config.plant, view.journal.scheduled.get("price", np.zeros((0, 0)))[view.rows]
    named = [(signal.label, "disturbance", d) for signal, d in zip(plant.d_signals, view.steps["d"].T, strict=True)]
    named += [(f"price of {plant.u_signals[j].label}", "price", price) for j, price in enumerate(prices.T)]
    columns = _columns(len(named))
    charts = [
        _signal(view, {style: values}).render(name, "".join(_missing(values)), view.labels(columns))
        for name, style, values in named
    ]
    title = " and ".join(dict.fromkeys(f"{style}s" for _, style, _ in named)).capitalize()
    return card(title, _reading(view, ""), *charts, columns=columns) if charts else Html()


def _signal(view: View, signals: dict[str, Array], limits: Sequence[tuple[str, Array]] = ()) -> Chart:
    """Each has a style, and a value a step."""
    layers = [(style, view.envelope(values)) for style, values in signals.items()]
    own = Scale.around([edge for _, layer in layers for edge in (layer.low, layer.high)])
    for style, limit in limits:
        layers.append((style, view.envelope(np.where(np.abs(own.share(limit) - 0.5) <= _NEAR + 0.5, limit, np.nan))))
    chart = Chart(view.scale, Scale.around([edge for _, layer in layers for edge in (layer.low, layer.high)]))
    for place in reloads(view):
        chart.upright(place, "", "reload")
    for style, layer in layers:
        chart.band(layer, style)
    return chart


def _legend(view: View, keys: dict[str, str]) -> Html:
    return legend(*keys.items(), *[("reload", "configuration changed")] * bool(reloads(view)))


def _limits(low: Array, high: Array, signal: Signal) -> str:
    """The first that held, and the last."""
    ranges = (f"{figure(low[row])} to {_amount(high[row], signal)}" for row in (0, -1))
    return ", later ".join(dict.fromkeys(ranges))


def _amount(value: float, signal: Signal) -> str:
    return f"{figure(value)} {signal.unit}".rstrip() if math.isfinite(value) else figure(value)


def _missing(readings: Array, words: str = "no reading") -> list[str]:
    share = np.isnan(readings).mean()
    return [f"{words} on {share:.1%}"] if share else []


def _reading(view: View, what: str) -> str:
    size = len(view.at) / BUCKETS
    return f"mean and range of each {size:,.0f} steps" if size >= 2 else what


def _columns(charts: int) -> int:
    return 1 if charts == 1 else 3 if charts == 3 or charts > 4 else 2
