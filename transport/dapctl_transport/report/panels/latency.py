"""How long the steps took, against the budget."""

import numpy as np

from dapctl.arrays import Array
from dapctl_transport.report.chart import Chart, card, legend
from dapctl_transport.report.markup import Html, tag
from dapctl_transport.report.scales import Scale, duration, labelled

_BINS = 90
_QUANTILES = {"median": 0.5, "p99": 0.99, "p99.9": 0.999, "worst": 1.0}


def latency(seconds: Array, budget: float) -> Html:
    """Both axes are logarithmic, as the rare slow steps are the ones that matter."""
    if not len(seconds):
        return card("Latency", "", tag("p.empty", "No step times were recorded."))
    x = Scale.around([seconds.min(), seconds.max(), budget / 1.5, budget * 1.5], log=True)
    # The budget is an edge, so that no bar holds steps from both sides of it.
    width = np.log(x.high / x.low) / _BINS
    edges = budget * np.exp(width * (np.floor(np.log(x.low / budget) / width) + np.arange(_BINS + 2)))
    counts = np.histogram(seconds, edges)[0].astype(float)
    chart = Chart(Scale(edges[0], edges[-1], log=True), Scale(0.5, 2.5 * counts.max(), log=True))
    late = edges[:-1] >= budget
    for style, bins in ("state", ~late & (counts > 0)), ("limit", late & (counts > 0)):
        chart.bars(edges[:-1][bins], edges[1:][bins], chart.y.low, counts[bins], style)
    chart.upright(budget, f"budget {duration(budget)}", "limit")
    quantiles = zip(_QUANTILES, np.quantile(seconds, list(_QUANTILES.values())), strict=True)
    detail = ", ".join(f"{name} {duration(value)}" for name, value in quantiles)
    keys = legend(("solid.state", "within the budget"), ("solid.limit", "over it"))
    return card("Latency", keys, chart.render("Steps by their duration", detail, labelled(chart.x, 10, duration)))
