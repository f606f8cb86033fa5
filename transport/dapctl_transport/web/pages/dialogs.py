"""The question before a change, and what came of it."""

from dapctl_transport.report.markup import Html, tag
from dapctl_transport.web.changes import Change


def question(change: Change, ticket: str) -> Html:
    """Cancel has the focus, so that a second press of Enter changes nothing."""
    return tag(
        "form",
        tag("p.subject", change.loop),
        tag("h2", change.question),
        tag("p", change.remark),
        *(tag("p.caution", sentence(warning)) for warning in change.warnings),
        tag("input", type="hidden", name="ticket", value=ticket),
        tag("footer", tag("button", "Cancel", formmethod="dialog", autofocus=""), tag("button.main", "Confirm")),
        action="confirm",
        method="post",
        data_steers="",
    )


def outcome(heading: str, text: str, *, bad: bool = True) -> Html:
    close = tag("footer", tag("button.main", "Close"))
    return tag("form", tag("h2" + ".bad" * bad, heading), tag("p", sentence(text)), close, method="dialog")


def unanswered(why: str = "no answer came") -> Html:
    return outcome("Not known", f"{why}. If you confirmed a change, it may have been made: look at the loop again")


def sentence(text: str) -> str:
    """A message as a sentence. One that begins with pH or x[0] keeps its first letter."""
    word = text.partition(" ")[0]
    start = word.capitalize() if word.isascii() and word.isalpha() and word.islower() else word
    return start + text[len(word) :] + "." * (bool(text) and not text.endswith((".", "?", "!")))
