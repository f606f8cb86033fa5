"""A status, signal by signal: each with its name, its value, and the limits that hold now."""

import math
from dataclasses import dataclass, field

from dapctl.arrays import Tree
from dapctl.config.signals import Signal, signals

Band = tuple[float | None, float | None]
"""The lower and the upper limit; None where there is none."""

OPEN: Band = None, None


@dataclass(frozen=True)
class Gauge:
    signal: Signal
    kind: str
    """"x", "d" or "u"."""
    index: int
    value: float | None
    missing: bool = False
    """A step has come, but without a reading; or without word of what this actuator did."""
    setpoint: float | None = None
    band: Band = OPEN
    guard: Band = OPEN
    levels: list[float] = field(default_factory=list)

    @property
    def outside(self) -> bool:
        low, high = self.band
        return self.value is not None and (
            (low is not None and self.value < low) or (high is not None and self.value > high)
        )

    @property
    def pinned(self) -> bool:
        """A relay is always at a limit, so it does not count."""
        return self.value is not None and self.value in self.band and not self.levels

    @property
    def alarmed(self) -> bool:
        return self.missing or self.outside or self.pinned

    @property
    def unread(self) -> bool:
        """There is no value to show. An actuator's command is always known."""
        return self.missing and self.value is None

    def trace(self, status: Tree) -> float | None:
        """Its value in any status. An angle is taken on the turn nearest to its setpoint, so that it does not jump."""
        value = _entry(status, self.kind, self.index)
        if value is None or self.kind != "x" or not (span := _entry(status["plant"], "x_wrap", self.index)):
            return value
        target: float = status["setpoint"][self.index]
        return target + math.remainder(value - target, span)


def signals_of(status: Tree, kind: str) -> tuple[Signal, ...]:
    """An earlier release's daemon has no names."""
    count = len(status.get("setpoint" if kind == "x" else kind, ()))
    return signals(kind, status["plant"].get(f"{kind}_names") or [""] * count)


def named(status: Tree) -> bool:
    return any(any(status["plant"].get(f"{kind}_names", ())) for kind in "xdu")


def sensors(status: Tree) -> list[Gauge]:
    """The states, then the measured disturbances. A state's band lies within both its limits and its guard's."""
    now, found = status["plant"] | status.get("scheduled", {}), []
    for kind in "xd":
        for i, signal in enumerate(signals_of(status, kind)):
            value = _entry(status, kind, i)
            missing = value is None and bool(status["x"])
            if kind == "d":
                found.append(Gauge(signal, kind, i, value, missing))
                continue
            guard = now["x_min"][i], now["x_max"][i]
            lows = [limit for limit in (guard[0], _entry(now, "x_floor", i)) if limit is not None]
            highs = [limit for limit in (guard[1], _entry(now, "x_ceiling", i)) if limit is not None]
            band = max(lows, default=None), min(highs, default=None)
            found.append(Gauge(signal, kind, i, value, missing, status["setpoint"][i], band, guard))
    return found


def actuators(status: Tree) -> list[Gauge]:
    plant = status["plant"]
    levels = plant.get("u_levels") or [[]] * plant["inputs"]
    unknown = [value is None for value in status.get("u_applied") or status["u"]]
    return [
        Gauge(signal, "u", j, status["u"][j], unknown[j], band=(plant["u_min"][j], plant["u_max"][j]), levels=levels[j])
        for j, signal in enumerate(signals_of(status, "u"))
    ]


def _entry(table: Tree, name: str, index: int) -> float | None:
    return table[name][index] if table.get(name) else None
