"""How a loop is, in words, from its status; and many loops, the worst first. All its text is printable."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from dapctl.arrays import Tree
from dapctl_transport.health.findings import CRITICAL, GOOD, KINDS, LEVELS, NOTICE, WARNING
from dapctl_transport.watch.signals import actuators, sensors
from dapctl_transport.watch.wording import amount, findings, listed, one_line, share, span

COLUMNS = "loop", "level", "verdict", "mode", "performance", "what is wrong"
BRIDGE_FAULT = "bridge fault"

_NEAR_BEST = 0.8


@dataclass(frozen=True)
class Problem:
    severity: int
    label: str
    """A word or two."""
    words: str
    why: str = ""
    remedy: str = ""

    @property
    def advice(self) -> list[str]:
        return [f"Likely cause: {self.why}.", f"Remedy: {self.remedy}."] if self.why else []


@dataclass(frozen=True)
class Verdict:
    problems: tuple[Problem, ...]
    """The worst first."""
    performance: float | None = None
    """The least error that the model allows, over the error seen."""
    waiting: bool = False
    """No step has come yet, so there is nothing to judge."""

    @property
    def severity(self) -> int:
        return self.problems[0].severity if self.problems else GOOD

    @property
    def level(self) -> str:
        return LEVELS[self.severity]

    @property
    def label(self) -> str:
        return self.problems[0].label if self.problems else "waiting" if self.waiting else "healthy"

    @property
    def headline(self) -> str:
        return self.problems[0].words if self.problems else "Nothing needs attention."

    @property
    def performance_words(self) -> str:
        if self.performance is None:
            return ""
        if self.performance >= _NEAR_BEST:
            return "The error is near the least that the model allows."
        times = 1 / max(self.performance, 0.01)
        return (
            f"The error is {'over ' * (times >= 100)}{times:.{int(times < 10)}f} times the least that the model allows."
        )


def verdict(status: Tree | str) -> Verdict:
    """Text in place of a status says why there is none."""
    if isinstance(status, str):
        return Verdict((Problem(CRITICAL, "unavailable", one_line(status)),))
    problems = sorted([*_findings(status), *_troubles(status)], key=lambda problem: -problem.severity)
    return Verdict(tuple(problems), status.get("health", {}).get("performance"), status["x"] is None)


def ranked(statuses: Mapping[str, Tree | str]) -> list[tuple[str, Verdict]]:
    """By severity, then by the kind of the worst finding, then by performance, then by name."""
    places = {label: place for place, label in enumerate(["unavailable", *KINDS.values()])}

    def rank(loop: tuple[str, Verdict]) -> tuple[int, int, float, str]:
        name, found = loop
        performance = 1.0 if found.performance is None else round(found.performance, 1)  # Rows should keep still.
        return -found.severity, places.get(found.label, len(places)), performance, name

    return sorted(((name, verdict(status)) for name, status in statuses.items()), key=rank)


def tally(loops: list[tuple[str, Verdict]]) -> str:
    counts = Counter(found.level for _, found in loops)
    parts = [f"{counts[level]:,} {level}" for level in reversed(LEVELS) if counts[level]]
    return f"{len(loops):,} loop{'s' * (len(loops) != 1)}{': ' * bool(parts)}{', '.join(parts)}"


def row(name: str, found: Verdict, status: Tree | str) -> tuple[str, ...]:
    """Under COLUMNS."""
    mode = "-" if isinstance(status, str) else one_line(status["mode"])
    wrong = listed([problem.words for problem in found.problems], 1)
    return one_line(name), found.level, found.label, mode, share(found.performance), wrong


def site_lines(statuses: Mapping[str, Tree | str]) -> list[str]:
    """A tally, and a table of the loops."""
    loops = ranked(statuses)
    rows = [COLUMNS, *(row(name, found, statuses[name]) for name, found in loops)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [tally(loops), "", *("  ".join(map(str.ljust, cells, widths)).rstrip() for cells in rows)]


def _findings(status: Tree) -> Iterator[Problem]:
    """An earlier release's daemon gives no severities and no causes."""
    if "health" not in status:
        for kind, words in findings(status).items():
            yield Problem(CRITICAL if kind == "silent" else WARNING, KINDS.get(kind, one_line(kind)), one_line(words))
    for found in status.get("health", {}).get("findings", ()):
        label, texts = KINDS.get(found["kind"], found["kind"]), (found[name] for name in ("words", "why", "remedy"))
        yield Problem(min(found["severity"], CRITICAL), *map(one_line, (label, *texts)))


def _troubles(status: Tree) -> Iterator[Problem]:
    """What else needs attention now."""
    gauges, get = sensors(status), status.get
    missing = [gauge.signal.name for gauge in gauges if gauge.missing]
    unknown = [gauge.signal.name for gauge in actuators(status) if gauge.missing]
    outside = [f"{g.signal.name} ({amount(g, g.value)}, limits {span(g.band)})" for g in gauges if g.outside]
    remedy = (
        "check the settings, then run `dapctl mode auto`"
        if status["mode"] == "manual"
        else "`dapctl mode auto` clears this"
    )
    faults = (get("bridge_faults") or {}).items()
    unstored = (
        status["storage"] == "failing" and f"steps are not reaching the disk: {get('storage_error', 'see the log')}"
    )
    found = [
        (CRITICAL, "fallback", status["reason"] and f"on the base policy: {status['reason']}"),
        (CRITICAL, "state lost", get("state_lost") and f"state was lost: {status['state_lost']}; {remedy}"),
        *((CRITICAL, BRIDGE_FAULT, f"the bridge reports {name}: {reason}") for name, reason in faults),
        (WARNING, "limit", get("limit")),
        (WARNING, "limit", outside and f"outside the limits: {listed(outside)}"),
        (WARNING, "no reading", missing and f"no reading from {listed(missing)}"),
        (
            WARNING,
            "action unknown",
            unknown and f"it is not known what {listed(unknown)} did, so nothing is being learned",
        ),
        (WARNING, "storage", unstored),
        (
            WARNING,
            "storage",
            get("stored") is False and "a command was not stored, so a restart would come up in manual",
        ),
        (WARNING, "reload refused", get("reload_error") and f"the last reload was refused: {status['reload_error']}"),
        (WARNING, "model", get("warning")),
        (
            NOTICE,
            "needs restart",
            get("needs_restart") and f"only a restart takes over {', '.join(status['needs_restart'])}",
        ),
        (NOTICE, "settings", get("notices") and listed(status["notices"], 2)),
    ]
    return (Problem(severity, label, one_line(words)) for severity, label, words in found if words)
