"""The cost, and the regret where a reference is known."""

import numpy as np

from dapctl.arrays import Array
from dapctl_transport.report.chart import Chart, card, legend
from dapctl_transport.report.markup import Html, tag
from dapctl_transport.report.scales import Scale, figure
from dapctl_transport.report.view import View

_WINDOWS = 100
"""Single costs are too noisy to read, so they are averaged over this many windows."""
_WIDE = 20.0
"""Costs that span more than this factor get a logarithmic axis."""


def cost(view: View, reference: Array | None) -> Html:
    """`reference` has a cost for every step of the journal."""
    costs = np.array(view.steps["cost"])
    if np.isnan(costs).all():
        return card("Cost", "", tag("p.empty", "No cost was configured or revealed."))
    layers = {"cost": view.envelope(costs, _WINDOWS)}
    if reference is not None:
        layers["target"] = view.envelope(reference[view.rows], _WINDOWS)
    means = np.concatenate([layer.mean for layer in layers.values()])
    log = bool(0 < _WIDE * np.nanmin(means) < np.nanmax(means))
    chart = Chart(view.scale, Scale.around([means], log=log))
    for style, layer in layers.items():
        chart.line(layer.at, layer.mean, style)
    window = len(costs) / _WINDOWS
    details = [f"mean of each {window:,.0f} steps"] * (window >= 2) + ["logarithmic axis"] * log
    labels = view.labels(1 if reference is None else 2)
    charts = [chart.render("Cost per step", ", ".join(details), labels)]
    if reference is None:
        return card("Cost", "", *charts)

    regret = np.nancumsum(view.journal.steps["cost"] - reference)[view.rows]
    total = view.envelope(regret)
    chart = Chart(view.scale, Scale.around([total.low, total.high, 0.0]))
    chart.band(total, "cost")
    charts.append(
        chart.render("Regret", f"cost above the reference, summed from the start: {figure(regret[-1])}", labels)
    )
    return card("Cost and regret", legend(("cost", "this run"), ("target", "reference")), *charts, columns=2)
