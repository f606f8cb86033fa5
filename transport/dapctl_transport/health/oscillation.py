"""An output that oscillates, and what keeps it going."""

from collections import Counter
from dataclasses import replace

import numpy as np

from dapctl.arrays import Array
from dapctl_transport.health.cycles import Cycle, cycle
from dapctl_transport.health.evidence import Evidence, amount
from dapctl_transport.health.findings import Finding
from dapctl_transport.health.series import median

_NOISES = 2.5
_MILD = 0.02
"""Of the input's range. A sound loop ripples within that all day, and now and then regularly by chance."""
_SQUARE = 0.06
"""The usual third harmonic over the first. A triangle has 1/9, and a square wave 1/3."""
_RAGGED = 0.11
"""The second and third together, in single periods. A valve seldom sticks as long on one side as on the other."""
_EARLY_PEAK = 0.1
_FEWEST_ROWS = 8
"""In a period that shows a third harmonic."""
_UNSTEADY = 0.13
_EXPLAINED = 0.5
"""If the model gives the input less than this share of the swing, that comes from elsewhere."""
_OUTLASTS = 4
"""Periods."""
_VOTES = 6


class Oscillation:
    """Of one output. The finding outlasts an upset that hides the cycle, and has the cause that most looks gave."""

    def __init__(self) -> None:
        self._votes: Counter[str] = Counter()
        self._found: dict[str, Finding] = {}
        self._words, self._until, self.period = "", 0.0, 0.0

    def judge(self, seen: Evidence, i: int) -> None:
        if found := _oscillating(seen, i):
            finding, self.period = found
            self._votes[finding.cause] = min(self._votes[finding.cause] + 2, _VOTES)
            self._votes -= Counter(self._votes.keys())
            self._found[finding.cause] = finding
            self._words, self._until = finding.words, seen.record.taken + _OUTLASTS * self.period
        elif seen.record.taken > self._until:
            self._votes.clear()

    @property
    def finding(self) -> Finding | None:
        return next((replace(self._found[cause], words=self._words) for cause, _ in self._votes.most_common(1)), None)


def _oscillating(seen: Evidence, i: int) -> tuple[Finding, float] | None:
    least = max(_NOISES * seen.noise(i), seen.negligible(i), _resolution(seen, i))
    found = cycle(seen.steady, i, least)
    if found is None or any(_cycles_by_design(seen, found, j) for j in range(seen.plant.inputs)):
        return None
    if not (seen.minds(i, found.amplitude) or seen.minds(i, -found.amplitude)):
        return None
    j, output = seen.wire(i).input, seen.plant.x_signals[i]
    swing = 2 * np.abs(found.harmonic(found.span.inputs[:, j], 1)).mean()
    if swing < _MILD * seen.ranges[j] and not found.certain:
        return None
    words = (
        f"{output.name} oscillates by ±{amount(output, found.amplitude, 2)}, "
        f"with a period of {seen.duration(found.period)}"
    )
    for k, source in enumerate(seen.plant.d_signals):
        if _follows(found, i, found.span.disturbances[:, k]):
            return seen.finding("measured_load", words, i, j, source=source.name), found.period
    return seen.finding(
        _cause(seen, found, i, j), words, i, j, band=amount(seen.plant.u_signals[j], swing, 2)
    ), found.period


def _resolution(seen: Evidence, i: int) -> float:
    """Integral action hunts between neighbouring readings of a coarse sensor."""
    repeats = seen.record.repeats
    return 1.5 * repeats.resolution[i] if repeats.jitter[i] < 0.5 else 0.0


def _cycles_by_design(seen: Evidence, found: Cycle, j: int) -> bool:
    """A relay holds a value between its levels by cycling. One that switches far more often is only a means."""
    if not seen.switched(j):
        return False
    u = seen.spans[0].inputs[:, j]
    switches = np.count_nonzero(np.diff(u)) * found.period / len(u)
    return bool(switches <= 6 and np.ptp(found.span.inputs[found.starts[0] :, j]))


def _follows(found: Cycle, i: int, series: Array) -> bool:
    """Whether a series mostly swings in step with the cycle."""
    ours, theirs = found.harmonic(found.span.errors[:, i], 1), found.harmonic(series, 1)
    locked = abs(np.mean(theirs * np.exp(-1j * np.angle(ours))))
    return bool(locked > series[found.starts[0] :].std() > 0)


def _cause(seen: Evidence, found: Cycle, i: int, j: int) -> str:
    span, tuning = found.span, "tuning" if seen.manual else "own_tuning"
    errors, u = span.errors[:, i], span.inputs[:, j]
    commands = seen.recent(int(2 * found.period) + 1)
    if not np.ptp(commands.inputs[:, j]):
        return "load"
    if seen.on_off(j) and found.period > _FEWEST_ROWS:
        return "on_off"
    sides = seen.sides(commands, j)
    if np.ptp(sides) == 2 or found.period < _FEWEST_ROWS:
        return tuning

    first = found.harmonic(errors, 1)
    second, third = (found.harmonic(errors, k) * np.exp(-1j * k * np.angle(first)) / np.abs(first) for k in (2, 3))
    shape = complex(median(third.real), median(third.imag))
    ragged = found.alone and median(np.hypot(np.abs(second), np.abs(third))) > _RAGGED
    distorted = (ragged or abs(shape) > _SQUARE) and found.rows >= _FEWEST_ROWS
    # A valve that jumps gives a square wave, which lags can only round off: its peak is never early.
    if distorted and shape.imag > max(_EARLY_PEAK, median(np.abs(second))):
        return "load"
    if sides.any():
        return tuning
    if seen.reach and seen.confident:
        # That the input explains the swing proves nothing: the model may have been fitted to this very cycle.
        explained = seen.reach.response(found.period)[i, j] * np.mean(found.harmonic(u, 1) / first)
        if abs(explained) < _EXPLAINED:
            return "load"
    if distorted:
        return "stiction"
    # A load keeps its size. A loop on the edge of stability swells and fades.
    swells = median(np.abs(np.log(np.abs(first) / median(np.abs(first))))) > _UNSTEADY
    return tuning if found.alone and swells else "load"
