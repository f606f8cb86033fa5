"""A status in words. Parts of it come from clients and plants, so all of it is kept to printable characters."""

from dapctl.arrays import Tree
from dapctl_transport.watch.feed import Sample
from dapctl_transport.watch.signals import Band, Gauge, actuators, named, sensors

_SHOWN_ENTRIES = 8


def number(value: float | None, digits: int = 5) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e9 else f"{value:.{digits}g}"


def share(value: float | None) -> str:
    return "-" if value is None else f"{value:.0%}"


def amount(gauge: Gauge, value: float | None, digits: int = 5) -> str:
    return "-" if value is None else f"{number(value, digits)} {gauge.signal.unit}".rstrip()


def listed(parts: list[str], most: int = 3) -> str:
    return ", ".join(parts[:most]) + f", and {len(parts) - most} more" * (len(parts) > most)


def remarks(gauge: Gauge, status: Tree) -> tuple[str, str, str]:
    """What belongs beside a signal's value, from the fullest wording to the briefest."""
    if gauge.kind == "d":
        return "measured disturbance", "measured", ""
    parts = [
        f"{word} {number(end, 4)}" for word, end in zip(("min", "max"), gauge.band, strict=True) if end is not None
    ]
    brief, more = [_span(gauge.band)], []
    if gauge.kind == "x":
        parts.insert(0, f"setpoint {number(gauge.setpoint)}")
        brief.insert(0, f"sp {number(gauge.setpoint, 4)}")
        low, high = (None if end == shown else end for end, shown in zip(gauge.guard, gauge.band, strict=True))
        more = [f"guard {guard}"] if (guard := _span((low, high))) else []
    else:
        if gauge.levels:
            parts = [f"{len(gauge.levels)} levels, dwell {status['plant']['u_dwell'][gauge.index]}"]
        if status.get("suggested"):
            parts.insert(0, f"suggested {number(status['suggested'][gauge.index])}")
            brief.insert(0, f"sug {number(status['suggested'][gauge.index], 3)}")
        if gauge.missing:
            parts.insert(0, "applied unknown")
            brief.insert(0, "?")
        rate = status["plant"]["u_rate"][gauge.index]
        more = [] if rate is None else [f"rate {number(rate, 4)}"]
    return ", ".join(parts + more), ", ".join(parts), " ".join(filter(None, brief))


def _span(band: Band) -> str:
    low, high = ("" if end is None else number(end, 4) for end in band)
    return f"{low}..{high}" if low and high else f">={low}" if low else f"<={high}" if high else ""


def one_line(text: str) -> str:
    """With a space for each control character, so that it cannot steer a terminal."""
    return "".join(char if char.isprintable() else " " for char in text)


def findings(status: Tree) -> dict[str, str]:
    """Why the loop is not doing its job. An earlier release's daemon tells only how long it has been idle."""
    silent = status["steps"] and status["idle"] > 3 * max(1.0, status["plant"]["period"] or 0.0)
    found: dict[str, str] = status.get("findings", {"silent": f"no step for {status['idle']:,.0f} s"} if silent else {})
    return found


def troubles(status: Tree) -> list[str]:
    """What needs attention now, the most urgent first."""
    gauges = sensors(status)
    missing = [gauge.signal.name for gauge in gauges if gauge.missing]
    unknown = [gauge.signal.name for gauge in actuators(status) if gauge.missing]
    outside = [f"{g.signal.name} ({amount(g, g.value)}, limits {_span(g.band)})" for g in gauges if g.outside]
    remedy = (
        "check the settings, then run `dapctl mode auto`"
        if status["mode"] == "manual"
        else "`dapctl mode auto` clears this"
    )
    found = [
        *findings(status).values(),
        status["reason"] and f"on the base policy: {status['reason']}",
        status.get("state_lost") and f"state was lost: {status['state_lost']}; {remedy}",
        *(f"the bridge reports {name}: {reason}" for name, reason in (status.get("bridge_faults") or {}).items()),
        status.get("limit"),
        outside and f"outside the limits: {listed(outside)}",
        missing and f"no reading from {listed(missing)}",
        unknown and f"it is not known what {listed(unknown)} did, so nothing is being learned",
        status["storage"] == "failing"
        and f"steps are not reaching the disk: {status.get('storage_error', 'see the log')}",
        status.get("stored") is False and "a command was not stored, so a restart would come up in manual",
        status.get("reload_error") and f"the last reload was refused: {status['reload_error']}",
        status.get("needs_restart") and f"only a restart takes over {', '.join(status['needs_restart'])}",
        status.get("warning"),
        status.get("notices") and listed(status["notices"], 2),
    ]
    return [one_line(text) for text in found if text]


def plain_line(sample: Sample) -> str:
    """For a pipe or a file."""
    status = sample.status
    if status is None:
        return one_line(f"waiting: {sample.error}")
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
    }
    parts = [one_line(" ".join(f"{name}={value}" for name, value in fields.items()))]
    if named(status):
        parts.append(", ".join(f"{g.signal.name} {amount(g, g.value)}" for g in sensors(status) + actuators(status)))
    return " | ".join(parts + troubles(status))


def _vector(values: list[float | None] | None) -> str:
    entries = ["-" if value is None else f"{value:.5g}" for value in values or [None]]
    return ",".join(entries[:_SHOWN_ENTRIES] + ["..."] * (len(entries) > _SHOWN_ENTRIES))
