"""All loops at a glance, worst first."""

from collections import Counter
from urllib.parse import quote, urlencode

import numpy as np

from dapctl_transport.gaps import stretches
from dapctl_transport.health.findings import LEVELS
from dapctl_transport.report.markup import Html, join, tag
from dapctl_transport.report.scales import Scale, duration
from dapctl_transport.watch.signals import actuators
from dapctl_transport.watch.wording import amount, share
from dapctl_transport.web.board import Loop, leading
from dapctl_transport.web.pages.dialogs import sentence
from dapctl_transport.web.pages.frame import Frame, badge, meter, modes, part, reading

MOST_SHOWN = 120

_ACTUATORS = 2
_CALM = 0.01
"""A trail shows at least this share of its setpoint to either side, so that mere noise looks flat."""


def page(frame: Frame, wanted: str) -> str:
    find = tag("input", type="search", id="find", value=wanted, placeholder="Find a loop", aria_label="Find a loop")
    return frame.live(frame.site, tag("div.heading", tag("h1", frame.site), find), part("loops", "vital", "chosen"))


def tiles(site: str, loops: list[Loop], wanted: str) -> Html:
    """The tally is of all loops, whatever is being searched for."""
    counts, words = Counter(loop.verdict.level for loop in loops), wanted.casefold().split()
    urgent = counts["critical"] + counts["warning"]
    tally = tag(
        "p.tally",
        tag("b", f"{len(loops):,} loop{'s' * (len(loops) != 1)}"),
        *(tag(f"span.badge.{level}", f"{counts[level]:,} {level}") for level in LEVELS[::-1] if counts[level]),
        data_title=f"({urgent}) {site}" if urgent else site,
    )
    found = [loop for loop in loops if all(word in _searched(loop) for word in words)]
    more = f"These are the worst {MOST_SHOWN} of {len(found):,}. Search for the others." * (len(found) > MOST_SHOWN)
    return join(
        tally, tag("div.loops", *map(_tile, found[:MOST_SHOWN])), tag("p.empty", more if found else "No loop matches.")
    )


def address(name: str) -> str:
    return f"loop?{urlencode({'name': name}, errors='replace')}"


def _searched(loop: Loop) -> str:
    return f"{loop.name} {loop.verdict.label} {loop.verdict.level} {(loop.status or {}).get('mode', '')}".casefold()


def _tile(loop: Loop) -> Html:
    verdict = loop.verdict
    performance = "" if verdict.performance is None else f"performance {share(verdict.performance)}"
    return tag(
        f"a.card.loop.{verdict.level}",
        tag("header", tag("h2", loop.name), badge(verdict)),
        _signals(loop),
        tag("p.headline", sentence(verdict.headline) if verdict.severity else ""),
        tag("footer", modes(loop), tag("span.remark", performance)),
        href=address(loop.name),
        id=f"loop-{quote(loop.name, errors='replace')}",
    )


def _signals(loop: Loop) -> Html:
    if (status := loop.status) is None:
        return tag("div")
    gauge = leading(status)
    others = len(status["setpoint"]) - 1
    label = f"{gauge.signal.name}, setpoint {amount(gauge, gauge.setpoint, 4)}" + f" (+{others} more)" * bool(others)
    moved = (
        tag("div.actuator", tag("span", one.signal.name), meter(one), reading(one))
        for one in actuators(status)[:_ACTUATORS]
    )
    lead = tag("div.lead", reading(gauge), _trail(loop))
    return tag("div" if loop.stepping else "div.past", lead, tag("div.remark", label), *moved)


def _trail(loop: Loop) -> Html:
    times, values, setpoints = np.array(loop.trail).reshape(-1, 3).T
    if np.isfinite(values).sum() < 2:
        return Html()
    span = max(times[-1] - times[0], 60.0)
    y = Scale.around([values, (1 - _CALM) * setpoints, (1 + _CALM) * setpoints])
    across = 100 + 100 * (times - times[-1]) / span

    def line(style: str, signal: np.ndarray) -> Html:
        points = [f"{a:.1f} {b:.0f}" for a, b in zip(across, 100 * (1 - y.share(signal)), strict=True)]
        return tag(
            f"path.line.{style}", d="".join("M" + " ".join(points[run]) for run in stretches(np.isfinite(signal)))
        )

    title = tag("title", f"The last {duration(round(span, -1))}")
    lines = line("target", setpoints), line("state", values)
    return tag("svg.trail", title, *lines, viewBox="0 0 100 100", preserveAspectRatio="none", role="img")
