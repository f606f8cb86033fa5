"""Looks at a daemon as plain lines."""

from collections.abc import Mapping

from dapctl.arrays import Tree
from dapctl_transport.watch.feed import Sample
from dapctl_transport.watch.signals import actuators, named, sensors
from dapctl_transport.watch.verdict import ranked, tally, verdict
from dapctl_transport.watch.wording import amount, number, one_line, share

_SHOWN_ENTRIES = 8


def plain_line(sample: Sample) -> str:
    """For a pipe or a file."""
    status = sample.status
    if status is None:
        return one_line(f"waiting: {sample.error}")
    found = verdict(status)
    fields = {
        "mode": status["mode"],
        "steps": status["steps"],
        **{name: _vector(status[name]) for name in ("x", "setpoint", "u")},
        **({"d": _vector(status["d"])} if status.get("d") else {}),
        **{name: _vector(row) for name, row in status.get("scheduled", {}).items() if name not in ("setpoint", "d")},
        "cost": number(status["cost"], 3),
        "confidence": share(status.get("confidence")),
        "policy": status["policy"],
        "p99_ms": number((status["latency_ms"] or {}).get("p99"), 3),
        "overruns": status["overruns"],
        "health": found.level,
        "performance": share(found.performance),
    }
    parts = [one_line(" ".join(f"{name}={value}" for name, value in fields.items()))]
    if named(status):
        parts.append(", ".join(f"{g.signal.name} {amount(g, g.value)}" for g in sensors(status) + actuators(status)))
    return " | ".join(parts + [problem.words for problem in found.problems])


def site_line(statuses: Mapping[str, Tree | str]) -> str:
    """The loops that need attention, the worst first."""
    loops = ranked(statuses)
    return " | ".join([tally(loops), *(f"{one_line(name)}: {found.label}" for name, found in loops if found.problems)])


def _vector(values: list[float | None] | None) -> str:
    entries = ["-" if value is None else f"{value:.5g}" for value in values or [None]]
    return ",".join(entries[:_SHOWN_ENTRIES] + ["..."] * (len(entries) > _SHOWN_ENTRIES))
