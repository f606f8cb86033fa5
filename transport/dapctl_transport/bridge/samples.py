"""From an adapter's reading to a sample: the plant's units, with every entry that cannot be believed taken out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from dapctl.config.plant import PlantConfig
from dapctl.config.signals import Signal
from dapctl.errors import InputError
from dapctl.loop.limits import Limits
from dapctl.vectors import HUGE, MISSING, checked_vector, is_number, with_nones
from dapctl_transport.bridge.adapter import Reading
from dapctl_transport.bridge.disobedience import Disobedience, Report
from dapctl_transport.bridge.number_types import Range
from dapctl_transport.bridge.settings import BridgeSettings, Scale

FAULTS = {"x": "bad_reading", "d": "bad_reading", "setpoint": "bad_setpoint", "u_applied": "bad_feedback"}
"""The name of the trouble, for each field of a reading."""

Entries = list[float | None]


class NoValue(float):
    """The NaN of a broken sensor, with the cause."""

    cause: ValueError

    def __new__(cls, cause: ValueError) -> Self:
        value = super().__new__(cls, math.nan)
        value.cause = cause
        return value


@dataclass(frozen=True)
class Sample:
    """What one tick knows of the plant. An entry is None if it is missing, and x is None without any reading."""

    x: Entries | None = None
    d: Entries | None = None
    setpoint: Entries | None = None
    applied: Entries | None = None
    watched: Entries | None = None
    """The applied action as it is believed in manual, where another controller may have wider limits."""
    skipped: int = 0
    new_run: bool = False
    blind: bool = True
    """No sensor of x works."""
    heard: bool = True
    """False for a tick that the bridge made up because the device was silent."""
    faults: dict[str, str] = field(default_factory=dict)
    bad_feedback: frozenset[int] = frozenset()
    """The inputs whose feedback is broken, as against having nothing new to say."""
    disobedience: Mapping[int, Disobedience] = field(default_factory=dict)
    all_report: bool = False
    """Every input has a feedback, if any has. A user's adapter may have one for only some."""


class Screen:
    def __init__(self, settings: BridgeSettings, plant: PlantConfig) -> None:
        x, d, u = (Scale(signal, settings, plant) for signal in "xdu")
        self._scales = {"x": x, "d": d, "setpoint": x, "u_applied": u}
        self._limits = Limits(plant)
        self._names = {
            "x": _names("{}", "x", plant.x_signals),
            "d": _names("{}", "d", plant.d_signals),
            "setpoint": _names("the setpoint of {}", "setpoint", plant.x_signals),
            "u_applied": _names("the feedback of {}", "u_applied", plant.u_signals),
        }
        valid, anything = [(low, high) for low, high in plant.x_valid], (-math.inf, math.inf)
        guarded = zip(valid, plant.x_min, plant.x_max, strict=True)
        self._ranges: dict[str, list[Range]] = {
            "x": valid,
            "d": [anything] * plant.disturbances,
            "setpoint": [(max(low, least), min(high, most)) for (low, high), least, most in guarded],
            "u_applied": [anything] * plant.inputs,
        }

    def sample(self, reading: Reading, skipped: int) -> Sample:
        fields: dict[str, Entries | None] = {}
        broken: dict[str, dict[int, str]] = {name: {} for name in FAULTS}
        for name in FAULTS:
            raw, size = getattr(reading, name), len(self._ranges[name])
            if not size or (raw is None and name in ("setpoint", "u_applied")):
                fields[name] = None
                continue
            try:
                fields[name], broken[name] = self._entries(name, raw)
            except InputError as error:
                fields[name] = [None] * size if name == "d" else None
                broken[name] = dict.fromkeys(range(size), error.message)
        x, d, setpoint, feedback = fields.values()
        applied, watched = (self._credible(feedback, manual) for manual in (False, True))
        for i, (reported, believed) in enumerate(zip(feedback or (), applied or (), strict=True)):
            if reported != believed:
                broken["u_applied"][i] = f"{self._names['u_applied'][i]} is {reported:g}, far outside its limits"
        disobedience = reading.disobedience if isinstance(reading, Report) else {}
        bad_feedback = frozenset(broken["u_applied"])
        for i in disobedience:  # That has a trouble of its own.
            broken["u_applied"].pop(i, None)
        return Sample(
            *(x, d, setpoint, applied, watched, skipped, reading.new_run),
            blind=len(broken["x"]) == len(self._ranges["x"]),
            faults=_troubles(broken),
            bad_feedback=bad_feedback,
            disobedience=disobedience,
            all_report=isinstance(reading, Report),
        )

    def _credible(self, feedback: Entries | None, manual: bool) -> Entries | None:
        if feedback is None:
            return None
        values = [MISSING if value is None else value for value in feedback]
        return with_nones(self._limits.credible(values, [MISSING] * len(values), manual=manual))

    def _entries(self, name: str, raw: Any) -> tuple[Entries, dict[int, str]]:
        """With a reason for each broken one. Raises InputError if `raw` is not a vector of the right size."""
        ranges = self._ranges[name]
        raw = np.asarray(raw).tolist() if hasattr(raw, "__array__") else raw
        given = [raw] if is_number(raw) else raw
        if isinstance(given, list | tuple):
            if name == "setpoint":
                given = [*given, *[None] * (len(ranges) - len(given))]
            raw = [0.0 if entry is None or _not_finite(entry) else entry for entry in given]
        values = self._scales[name].to_plant(checked_vector(raw, len(ranges), name, ""))
        entries: Entries = []
        reasons = {}
        for i, (entry, value, valid) in enumerate(zip(given, values, ranges, strict=True)):
            reason = None if entry is None else _fault(entry, value, valid)
            entries.append(None if entry is None or reason else min(max(value, -HUGE), HUGE))
            if reason:
                reasons[i] = self._names[name][i] + reason
        return entries, reasons


def _troubles(broken: Mapping[str, Mapping[int, str]]) -> dict[str, str]:
    reasons: dict[str, list[str]] = {}
    for name, found in broken.items():
        reasons.setdefault(FAULTS[name], []).extend(dict.fromkeys(found.values()))
    return {trouble: "; ".join(found) for trouble, found in reasons.items() if found}


def _names(wording: str, key: str, signals: Sequence[Signal]) -> list[str]:
    return [f"{key}[{i}]" if s.label == s.symbol else wording.format(s.label) for i, s in enumerate(signals)]


def _not_finite(entry: Any) -> bool:
    return is_number(entry) and not -math.inf < entry < math.inf


def _fault(entry: float, value: float, valid: Range) -> str | None:
    if isinstance(entry, NoValue):
        return f": {entry.cause}"
    if _not_finite(entry):
        return f" is {entry}"
    return None if valid[0] <= value <= valid[1] else f" is {value:g}, outside {valid[0]:g} to {valid[1]:g}"
