"""A stretch of a loop's journal, in the report's panels."""

import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from urllib.parse import urlencode

import numpy as np

from dapctl.errors import ConfigError
from dapctl_transport.report.chart import card
from dapctl_transport.report.clock import Clock
from dapctl_transport.report.markup import Html, join, tag
from dapctl_transport.report.panels import signals
from dapctl_transport.report.panels.cost import cost
from dapctl_transport.report.panels.timeline import event_table, timeline
from dapctl_transport.report.scales import Scale
from dapctl_transport.report.view import View, views
from dapctl_transport.report.window import Window
from dapctl_transport.web.board import Loop
from dapctl_transport.web.history import History
from dapctl_transport.web.pages.dialogs import sentence

SPANS = {"1 min": 60, "10 min": 600, "1 h": 3600, "6 h": 21_600, "1 day": 86_400, "1 week": 604_800}

_USUAL_TICKS = 200


@dataclass(frozen=True)
class Stretch:
    span: int
    end: int | None
    """None follows the present."""
    clock: Clock


class _OpenEnded(View):
    """Its axis goes on to the end of the window, so that a loop which has stopped does not look current."""

    @cached_property
    def scale(self) -> Scale:
        steps = super().scale
        return Scale(steps.low, max(steps.high, self.window.end)) if self.timed else steps


def usual_span(loop: Loop) -> int:
    config = loop.seen.file and loop.seen.file.config
    seconds = _USUAL_TICKS * ((config and config.plant.period) or 1.0)
    return next((span for span in SPANS.values() if span >= seconds), max(SPANS.values()))


def trends(loop: Loop, stretch: Stretch, history: History) -> Html:
    if loop.folder is None:
        return _note("There is no history, as the loop's file gives no service.state_dir")
    end = stretch.end or time.time()
    try:
        drawn = _drawn(loop.folder, Window(stretch.clock, end - stretch.span, end), history)
    except (OSError, ConfigError) as error:
        drawn = _note(f"There is no history: {error}")
    return join(_choices(loop.name, stretch, int(end)), tag("div", drawn))


def _drawn(folder: Path, window: Window, history: History) -> Html:
    """A stretch without a step gives way to the last one that has some. That is where a stopped loop's story ends."""
    journal, note, shown = history.read(folder, window.start, window.end), Html(), window
    times = journal.steps["time"]
    if not np.any((times >= window.start) & (times <= window.end)):
        if (last := history.last_step(folder, window.end)) is None:
            return _note("No step was recorded up to the end of this stretch")
        shown = Window(window.clock, last - (window.end - window.start), last)
        note = tag("p.caution", f"This stretch has no step. The last one before it was at {window.clock.moment(last)}.")
        journal = history.read(folder, shown.start, window.end)
    journal = Window(window.clock, shown.start, window.end).cut(journal, shown.rows(journal.steps["time"]))
    whole = views(journal, shown)[0]
    view = _OpenEnded(journal, shown, whole.numbers, whole.rows, whole.name)
    costs = cost(view, None) if np.isfinite(journal.steps["cost"]).any() else ""
    panels = signals.states(view), signals.actions(view), signals.given(view), costs, timeline(view)
    return join(note, *panels, tag("div.events", event_table(view) or card("Events", "none in this stretch")))


def _choices(name: str, stretch: Stretch, end: int) -> Html:
    def link(words: str, span: int, until: int | None, **marks: str) -> Html:
        query = {"name": name, "span": span} | ({"end": until} if until and until < time.time() else {})
        return tag("a", words, href=f"?{urlencode(query, errors='replace')}", data_choice="", **marks)

    chosen, span = {"aria_current": "true"}, stretch.span
    spans = (link(words, each, stretch.end, **(chosen if each == span else {})) for words, each in SPANS.items())
    moves = (
        link("‹ Earlier", span, end - span // 2),
        link("Later ›", span, end + span // 2) if stretch.end else tag("span", "Later ›"),
        link("Live", span, None, **({} if stretch.end else chosen)),
    )
    dates = stretch.clock.span(end - span, end)
    return tag("nav.stretch", tag("div.choice", *spans), tag("div.choice", *moves), tag("span.remark", dates))


def _note(words: str) -> Html:
    return tag("p.card.empty", sentence(words))
