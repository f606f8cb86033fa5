"""What all pages have around them, and the pieces that they share."""

from dataclasses import dataclass

from dapctl_transport.report.markup import Html, join, tag
from dapctl_transport.watch.signals import Gauge
from dapctl_transport.watch.verdict import Verdict
from dapctl_transport.watch.wording import number
from dapctl_transport.web.board import Loop
from dapctl_transport.web.pages.dialogs import unanswered


@dataclass(frozen=True)
class Frame:
    site: str
    token: str
    """Every POST must bring it back."""
    operates: bool
    has_password: bool

    def live(self, title: str, *content: str, back: bool = False) -> str:
        leave = tag("form", self.token_field(), tag("button.plain", "Sign out"), method="post", action="logout")
        bar = tag(
            "header.bar",
            tag("a.home", "‹ All loops", href="./") if back else tag("span.home", "dapctl"),
            tag("span.pill.operates", "Can operate") if self.operates else tag("span.pill", "View only"),
            leave if self.has_password else "",
        )
        lost = tag("p.alarm", "No contact since ", tag("span", id="since"), ". This is not live.", role="alert")
        return self.still(
            title,
            lost,
            bar,
            tag("noscript", tag("p.card", "This page needs JavaScript to stay live.")),
            tag("main", *content),
            tag("dialog"),
            tag("template", unanswered(), id="unanswered"),
            tag("script", type="module", src="live.js"),
        )

    def still(self, title: str, *content: str) -> str:
        head = tag(
            "head",
            tag("meta", charset="utf-8"),
            tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
            tag("title", f"{title} · dapctl"),
            Html('<link rel="stylesheet" href="style.css"><link rel="icon" href="icon.svg">'),
        )
        return "<!doctype html>\n" + tag("html", head, tag("body", *content, data_token=self.token), lang="en")

    def token_field(self) -> Html:
        return tag("input", type="hidden", name="_xsrf", value=self.token)


def login(frame: Frame, loop: str, refusal: str = "") -> str:
    """`loop` is the one that was asked for, if any."""
    secret = tag("input", type="password", name="password", autocomplete="current-password", required="", autofocus="")
    form = tag(
        "form.card.login",
        tag("h1", "dapctl"),
        tag("label", "Password", secret),
        tag("p.bad", refusal, role="alert") if refusal else "",
        frame.token_field(),
        tag("input", type="hidden", name="name", value=loop),
        tag("button.main", "Sign in"),
        method="post",
        action="login",
    )
    return frame.still("Sign in", form)


def part(address: str, *roles: str) -> Html:
    """An element that live.js fills from `address`.

    Without a "vital" part, the page is not live. A "chosen" one depends on the choices in the page's own address.
    """
    marks = {f"data_{role}": "" for role in roles}
    return tag("div", tag("p.empty.loading", "Loading…"), data_part=address, **marks)


def badge(verdict: Verdict) -> Html:
    return tag(f"span.badge.{verdict.level}", verdict.label)


def modes(loop: Loop) -> Html:
    if (status := loop.status) is None:
        return Html()
    mode = tag("span.pill" + ".unusual" * (status["mode"] != "auto"), status["mode"])
    return join(mode, tag("span.pill.unusual", "frozen") if status["frozen"] else "")


def reading(gauge: Gauge) -> Html:
    if gauge.unread:
        return tag("span.reading.bad", "missing")
    return tag("span.reading" + ".bad" * gauge.outside, _digits(gauge.value), tag("small", gauge.signal.unit))


def _digits(value: float | None) -> str:
    """Always four, so that a live number keeps its width."""
    if value is None:
        return "–"
    return (f"{value:#.4g}" if 0 < abs(value) < 999.95 else number(value, 4)).replace("-", "−")


def meter(gauge: Gauge) -> Html:
    """Where an actuator stands between its limits, if it has both."""
    low, high = gauge.band
    if gauge.value is None or low is None or high is None or low >= high:
        return tag("span")
    share = min(max((gauge.value - low) / (high - low), 0.0), 1.0)
    return tag("span.meter" + ".pinned" * gauge.pinned, tag("i", style=f"width:{share:.0%}"))
