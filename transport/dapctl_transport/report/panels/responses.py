"""The learned model: its step responses with their uncertainty, and the loop's stability margins."""

import numpy as np

from dapctl.linear import LinearModel, Pair
from dapctl_transport.model_text import interval_note, margin_note, margin_table, pair_figures, strongest
from dapctl_transport.report.chart import Chart, card, legend
from dapctl_transport.report.decimate import Envelope
from dapctl_transport.report.markup import Html, tag
from dapctl_transport.report.scales import Scale, label, labelled, time_unit

_TITLE = "Learned step responses"
_MOST_CHARTS = 180
_POINTS = 150
_WIDEST = 1.5
"""A band is cut off so many spans beyond its curve, which it would otherwise flatten."""


def responses(model: LinearModel | None) -> Html:
    if model is None:
        return card(_TITLE, "", tag("p.empty", "No model has been learned yet."))
    pairs, drives = strongest(model, _MOST_CHARTS), len(model.inputs)
    note = f"Each curve is the change of an output after a step of 1 in an input. {interval_note(model)}"
    note += f" These are the {len(pairs)} clearest of {len(model.pairs)} pairs." * (len(pairs) < len(model.pairs))
    keys = legend(("model", "the model"), *[("solid.faint.model", "95% interval")] * model.has_intervals)
    columns = len(pairs) if len(pairs) <= 3 else 3 if drives % 3 == 0 else 4 if len(pairs) > 4 else 2
    return card(_TITLE, keys, *(_chart(pair, model.dt) for pair in pairs), tag("p.empty", note), columns=columns)


def margins(model: LinearModel | None) -> Html:
    if model is None or not model.margins:
        return Html()
    headings, *rows = margin_table(model)
    head = tag("tr", *(tag("th", heading.capitalize()) for heading in headings))
    table = tag("table", head, *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return card("Stability margins", margin_note(model), table)


def _chart(pair: Pair, dt: float | None) -> Html:
    response = pair.response
    size, unit = time_unit(response.time[-1] / 2) if dt else (1.0, "")
    kept = np.unique(np.linspace(0, len(response.time) - 1, _POINTS).astype(int))
    at, value = response.time[kept] / size, response.value[kept]
    room = _WIDEST * np.ptp(value) if pair.kind != "unclear" else np.inf
    low, high = (np.clip(edge[kept], value.min() - room, value.max() + room) for edge in (response.low, response.high))
    chart = Chart(Scale(0.0, at[-1]), Scale.around([low, high, 0.0]))
    chart.level(0.0, "zero")
    chart.band(Envelope(at, low, value, high), "model")
    *figures, remark = pair_figures(pair, dt)
    named = [
        f"{name} {text}" for name, text in zip(("gain", "time constant", "dead time"), figures, strict=True) if text
    ]
    labels = labelled(chart.x, 5, lambda time: f"{label(time)} {unit or 'ticks'}" if time else "0")
    return chart.render(f"{pair.cause.name} → {pair.output.name}", ", ".join([*named, remark]).rstrip(", "), labels)
