"""How the plant departs from its linear model: the curves, the actuators' play, and the dynamics that vary."""

import numpy as np

from dapctl.arrays import Array
from dapctl.config.signals import Signal
from dapctl.linear import Characteristic, LinearModel
from dapctl_transport.curve_text import curve_words, play_words, point_note, tables_of, varying_words
from dapctl_transport.report.chart import Chart, card
from dapctl_transport.report.markup import Html, tag
from dapctl_transport.report.scales import Scale, label, labelled

_DECADES = 30.0


def curves(model: LinearModel | None) -> Html:
    """Nothing for a linear plant. Each chart spans the range that has been seen."""
    if model is None or not model.operating_point:
        return Html()
    charts = [_curve(curve, model) for curve in model.curves]
    for one in model.varying:
        for name, unit, table in tables_of(one, model.dt):
            if one.along:
                title = f"{name.capitalize()} of {one.input.name}, along {one.along.label}"
                charts.append(_chart(one.along, one.values, table, Scale.around([table, 0.0]), model, title, unit))
    words = [f"{play.input.name}: {play_words(play, model.dt)}." for play in model.play]
    words += [f"{one.input.name}: {varying_words(one, model.dt)}." for one in model.varying]
    notes = (tag("p.empty", text) for text in (*words, point_note(model)))
    return card(
        "Learned curves", "over the range that has been seen", *charts, *notes, columns=min(len(charts), 3) or 1
    )


def _curve(curve: Characteristic, model: LinearModel) -> Html:
    title = f"Effect of {curve.signal.label}" if curve.is_input else f"What it takes to reach {curve.signal.label}"
    return _chart(
        curve.signal, curve.values, curve.linear, Scale.around([curve.linear]), model, title, curve_words(curve)
    )


def _chart(signal: Signal, at: Array, values: Array, scale: Scale, model: LinearModel, title: str, detail: str) -> Html:
    geometric = 0 < _DECADES * at[0] < at[-1] and bool(np.ptp(np.diff(np.log(at))) < 1e-6)
    chart = Chart(Scale(float(at[0]), float(at[-1]), log=geometric), scale)
    chart.line(at, values, "model")
    if at[0] <= (now := model.operating_point[signal]) <= at[-1]:
        chart.upright(now, "now", "zero")
    return chart.render(title, detail, labelled(chart.x, 5, label))
