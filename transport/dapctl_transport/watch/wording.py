"""A status in words. Parts of it come from clients and plants, so all of it is kept to printable characters."""

from dapctl.arrays import Tree
from dapctl_transport.watch.signals import Band, Gauge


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
    brief, more = [span(gauge.band)], []
    if gauge.kind == "x":
        parts.insert(0, f"setpoint {number(gauge.setpoint)}")
        brief.insert(0, f"sp {number(gauge.setpoint, 4)}")
        low, high = (None if end == shown else end for end, shown in zip(gauge.guard, gauge.band, strict=True))
        more = [f"guard {guard}"] if (guard := span((low, high))) else []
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


def span(band: Band) -> str:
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
