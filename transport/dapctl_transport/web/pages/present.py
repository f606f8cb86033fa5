"""One loop as it is now: its health, its signals, and the controls."""

from dapctl.arrays import Tree
from dapctl_transport.health.findings import LEVELS
from dapctl_transport.report.markup import Html, join, tag
from dapctl_transport.watch.signals import Gauge, actuators, sensors
from dapctl_transport.watch.summary import summary
from dapctl_transport.watch.verdict import Problem, Verdict
from dapctl_transport.watch.wording import number, remarks, share
from dapctl_transport.web.board import Loop
from dapctl_transport.web.pages.dialogs import sentence
from dapctl_transport.web.pages.frame import Frame, badge, meter, modes, part, reading


def page(frame: Frame, name: str, *, back: bool) -> str:
    return frame.live(name, part("present", "vital"), part("trends", "chosen"), part("model"), back=back)


def present(loop: Loop, *, operates: bool) -> Html:
    verdict = loop.verdict
    title = f"{loop.name}: {verdict.label}"
    heading = tag("div.heading", tag("h1", loop.name), tag("div", badge(verdict), modes(loop)), data_title=title)
    return join(heading, tag("div.pair", _health(verdict), _signals(loop, operates)))


def gone(name: str) -> Html:
    words = tag("p.card.bad", "There is no loop of this name here. It may have been removed or renamed.")
    return join(tag("div.heading", tag("h1", name), data_title="No such loop"), words)


def _health(verdict: Verdict) -> Html:
    found = [*map(_problem, verdict.problems)] or [tag("p", sentence(verdict.headline))]
    if verdict.performance is not None:
        bar = tag("span.meter", tag("i", style=f"width:{verdict.performance:.0%}"))
        found.append(tag("div.performance", tag("span", "Performance"), bar, tag("b", share(verdict.performance))))
    note = tag("p.remark", sentence(verdict.performance_words))
    return tag(f"section.card.health.{verdict.level}", tag("header", tag("h2", "Health")), *found, note)


def _problem(problem: Problem) -> Html:
    advice = {"Likely cause": problem.why, "Remedy": problem.remedy}
    rows = (join(tag("dt", name), tag("dd", sentence(words))) for name, words in advice.items() if words)
    label = tag(f"span.badge.{LEVELS[problem.severity]}", problem.label)
    return tag("div.problem", tag("p", label, " ", sentence(problem.words)), tag("dl", *rows))


def _signals(loop: Loop, operates: bool) -> Html:
    if (status := loop.status) is None:
        return tag("section.card", tag("header", tag("h2", "Now")), tag("p.empty", "Nothing is known of the present."))
    rows = (_row(loop.name, gauge, status, operates) for gauge in sensors(status) + actuators(status))
    title = "Now" if loop.stepping or not status["x"] else "At the last step"
    return tag(
        "section.card",
        tag("header", tag("h2", title), tag("span.remark", summary(status)[0])),
        tag("div" if loop.stepping else "div.past", *rows),
        _switches(loop.name, status) if operates else "",
    )


def _row(name: str, gauge: Gauge, status: Tree, operates: bool) -> Html:
    about = tag("div.about", tag("b", gauge.signal.name), tag("span.remark", remarks(gauge, status)[0]))
    beside = meter(gauge) if gauge.kind == "u" else tag("span")
    if gauge.kind == "x" and operates:
        label = f"New setpoint of {gauge.signal.name}"
        hint = number(gauge.setpoint)
        entry = tag(
            "input", type="number", step="any", name="setpoint", required="", placeholder=hint, aria_label=label
        )
        beside = _form(name, tag("input", type="hidden", name="state", value=gauge.index), entry, tag("button", "Set"))
    return tag("div.signal", about, reading(gauge), beside)


def _switches(name: str, status: Tree) -> Html:
    """Each has an id, so that a refresh cannot give a button another meaning while it is being pressed."""
    mode = "auto" if status["mode"] == "manual" else "manual"
    frozen, words = ("no", "Go on learning") if status["frozen"] else ("yes", "Freeze learning")
    buttons = (
        tag("button", f"Switch to {mode}", name="mode", value=mode, id=f"mode-{mode}"),
        tag("button", words, name="frozen", value=frozen, id=f"frozen-{frozen}"),
    )
    return tag("footer.switches", _form(name, *buttons))


def _form(name: str, *fields: Html) -> Html:
    loop = tag("input", type="hidden", name="name", value=name)
    return tag("form", loop, *fields, action="propose", method="post", data_steers="")
