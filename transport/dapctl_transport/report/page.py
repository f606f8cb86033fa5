"""The whole page."""

import os
from importlib.resources import files
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dapctl.arrays import Array
from dapctl.linear import LinearModel
from dapctl_transport.report.markup import Html, join, tag
from dapctl_transport.report.panels import headline, signals
from dapctl_transport.report.panels.cost import cost
from dapctl_transport.report.panels.curves import curves
from dapctl_transport.report.panels.latency import latency
from dapctl_transport.report.panels.responses import margins, responses
from dapctl_transport.report.panels.timeline import event_table, timeline
from dapctl_transport.report.view import View, views
from dapctl_transport.report.window import Window
from dapctl_transport.storage import Journal, StorageError, read_journal
from dapctl_transport.storage.newest import journalled_portrait


def write_report(
    folder: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    title: str | None = None,
    reference_cost: ArrayLike | None = None,
    start: str | None = None,
    end: str | None = None,
    zone: str | None = None,
) -> Path:
    """Draw the journal or stored run in `folder`. `reference_cost` is a mean cost per step, or one for each step.

    `start`, `end` and `zone` are written as for `--from`, `--to` and `--zone`. Raises ConfigError if they are faulty.
    """
    folder = Path(folder)
    journal = read_journal(folder)
    if not len(journal.steps):
        raise StorageError(f"{folder}: its journal holds no steps yet")
    reference = _reference(journal, journal.reference_cost if reference_cost is None else reference_cost)
    window = Window.of(start, end, zone, journal.steps["time"])
    rows = window.rows(journal.steps["time"])
    journal, reference = window.cut(journal, rows), None if reference is None else reference[rows]
    portrait = journalled_portrait(folder, window.end)
    model = LinearModel(portrait, journal.config.plant) if portrait else None
    path = Path(output or folder)
    if path.is_dir():
        path /= "report.html"
    with np.errstate(over="ignore", invalid="ignore"):  # A run that diverged is just the one to look at.
        page = _page(journal, window, model, title or folder.resolve().name, reference)
    path.write_text(page, encoding="utf-8", errors="replace")
    return path


def _reference(journal: Journal, given: ArrayLike | None) -> Array | None:
    if given is None:
        return None
    costs, steps = np.asarray(given, dtype=float), len(journal.steps)
    # A bounded journal loses its oldest steps, so a longer reference is matched from the end.
    return costs[-steps:] if costs.ndim and len(costs) >= steps else np.full(steps, costs.mean())


def _page(journal: Journal, window: Window, model: LinearModel | None, title: str, reference: Array | None) -> str:
    config, stretches = journal.config, views(journal, window)
    latencies = journal.steps["latency"][journal.steps["latency"] > 0]
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", content="default-src 'none'; style-src 'unsafe-inline'", http_equiv="Content-Security-Policy"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{title} · dapctl report"),
        tag("style", Html(files(__package__).joinpath("style.css").read_text(encoding="utf-8"))),
    )
    body = tag(
        "body",
        tag(
            "header.top",
            tag("span.brand", "dapctl report"),
            tag("h1", title),
            tag("p", headline.subtitle(journal, window.clock)),
        ),
        headline.tiles(journal, reference, latencies),
        _switch(stretches) if len(stretches) > 1 else "",
        *(tag(f"div.view.view-{i}", _over_time(view, reference)) for i, view in enumerate(stretches)),
        responses(model),
        curves(model),
        margins(model),
        latency(latencies, config.service.budget_ms / 1e3),
        event_table(stretches[0]),
    )
    return "<!doctype html>\n" + tag("html", head, body, lang="en")


def _over_time(view: View, reference: Array | None) -> Html:
    return join(timeline(view), cost(view, reference), signals.states(view), signals.actions(view), signals.given(view))


def _switch(stretches: list[View]) -> Html:
    """Radio buttons, by which the style sheet shows one view."""
    buttons, labels = [], []
    for i, view in enumerate(stretches):
        buttons.append(tag("input", type="radio", name="view", id=f"show-{i}", **({} if i else {"checked": ""})))
        labels.append(tag(f"label.for-{i}", view.name, **{"for": f"show-{i}"}))
    return join(*buttons, tag("nav", *labels))
