"""Modes, policy changes and faults: on a timeline, and in a table."""

import itertools

import numpy as np

from dapctl.loop.engine import ROUTINE
from dapctl_transport.report.chart import axis, card, legend
from dapctl_transport.report.markup import Html, tag
from dapctl_transport.report.view import View
from dapctl_transport.storage import MODES, Event

_ROUTINE = {"job", "policy"} | ROUTINE - {"resumed"}
_COMMANDS = {"start", "run", "reset", "mode", "setpoint", "schedule", "freeze", "reload", "resumed"}
_PLACES = 500
"""Marks that fall on one of this many places merge."""
_LISTED = 100
_URGENCY = ("auto", "manual", "probing", "fallback")
"""Later modes are drawn over earlier ones, so that a single step of fallback shows."""


def is_fault(event: Event) -> bool:
    return event.name not in _ROUTINE | _COMMANDS


def timeline(view: View) -> Html:
    modes, events = np.array(view.steps["mode"]), view.events
    present = [mode for mode in _URGENCY if np.any(modes == MODES.index(mode))]
    changes = view.at[1:][np.diff(view.steps["policy"]) != 0]
    lanes = {
        "Mode": [span for mode in present for span in _spans(view, modes == MODES.index(mode), mode)],
        "Policy": [_mark("policy", place, "a new policy") for place in np.unique(_place(view, changes))],
        "Faults": _marks(view, [event for event in events if is_fault(event)], "fault"),
        "Commands": [
            *_marks(view, [event for event in events if event.name in _COMMANDS - {"reload"}], "command"),
            *_marks(view, [event for event in events if event.name == "reload"], "reload"),
        ],
    }
    rows = [tag("div.lane", tag("span.name", name), *marks) for name, marks in lanes.items()]
    keys = legend(*((f"solid.{mode}", mode) for mode in present))
    return card("Timeline", keys, tag("div.lanes", *rows, *axis(view.scale, view.labels())))


def reloads(view: View) -> list[float]:
    """The places on the axis at which the configuration was reloaded, or a restart brought another [plant] table."""
    start, stop, _ = view.rows.indices(len(view.numbers))
    by_row = {row: float(view.at[row - start]) for row, _ in view.journal.plants if start < row < stop}
    by_row |= {event.index: view.place_of(event) for event in view.events if event.name == "reload"}
    places = list(by_row.values())
    return list(dict(zip(_place(view, np.array(places)).tolist(), places, strict=True)).values())


def event_table(view: View) -> Html:
    """Everything but re-solves. Repeats share a row."""
    events = [event for event in view.events if event.name not in _ROUTINE]
    groups = [list(group) for _, group in itertools.groupby(events, _kind)]
    if not groups:
        return Html()
    clock = view.window.clock
    time = f"Time, {clock.zone_names(*view.steps['time'][[0, -1]])}".rstrip(", ")
    rows = [tag("tr", *(tag("th", name) for name in ("Step", time, "Event", "Detail")))]
    for first, *more in groups[-_LISTED:]:
        again = f" (and {len(more):,} more, to step {view.step_of(more[-1]):,.0f})" if more else ""
        name = tag("td.bad" if is_fault(first) else "td", first.name.replace("_", " "))
        cells = tag("td", f"{view.step_of(first):,.0f}"), tag("td", clock.moment(first.time)), name
        rows.append(tag("tr", *cells, tag("td.detail", _detail(view, first) + again)))
    return card("Events", f"the last {_LISTED} of {len(groups):,}" * (len(groups) > _LISTED), tag("table", *rows))


def _kind(event: Event) -> tuple[object, ...]:
    """Each reload is worth a row of its own."""
    return event.name, event.fields.get("reason" if event.name == "reload" else "code")


def _detail(view: View, event: Event) -> str:
    signals, parts = view.journal.config.plant.x_signals, []
    for key, value in event.fields.items():
        if key == "setpoint" and isinstance(value, list) and len(value) == len(signals):
            parts.append(", ".join(f"{x.name} {x.amount(entry)}" for x, entry in zip(signals, value, strict=True)))
        elif isinstance(value, bool):
            parts.append(key if value else f"not {key}")
        elif value is not None and key != "refusal":  # That is for replay.
            parts.append(str(value) if key == "reason" else f"{key} {value}")
    return ": ".join(dict.fromkeys(parts))[:400]  # The reason of a setpoint is that same text.


def _place(view: View, at: np.ndarray) -> np.ndarray:
    return np.clip(view.scale.share(at) * _PLACES, 0, _PLACES).astype(int)


def _spans(view: View, active: np.ndarray, mode: str) -> list[Html]:
    joined = active[1:] & active[:-1]
    joined[view.gaps - 1] = False
    firsts, lasts = view.at[active & ~np.r_[False, joined]], view.at[active & ~np.r_[joined, False]]
    starts, ends = _place(view, firsts), _place(view, lasts + view.tick)
    apart = np.flatnonzero(starts[1:] > ends[:-1])
    merged = zip(starts[np.r_[0, apart + 1]], ends[np.r_[apart, -1]], strict=True)
    return [_mark(mode, start, mode, end - start) for start, end in merged]


def _marks(view: View, events: list[Event], style: str) -> list[Html]:
    places = _place(view, np.array([view.place_of(event) for event in events]))
    marks = []
    for place, index, count in zip(*np.unique(places, return_index=True, return_counts=True), strict=True):
        event = events[index]
        when = f"{view.window.clock.moment(event.time)}, step {view.step_of(event):,.0f}".lstrip(", ")
        text = f"{when}: {event.name.replace('_', ' ')}. {_detail(view, event)}"
        marks.append(_mark(style, place, text + f" (and {count - 1:,} more)" * int(count > 1)))
    return marks


def _mark(style: str, place: int, text: str, width: int = 0) -> Html:
    return tag(f"i.{style}", style=f"left:{place / _PLACES:.1%};width:{width / _PLACES:.1%}", title=text)
