"""Whether a valve that sticks and then jumps explains an output better than one that follows its command.

For each of some bands, the valve's lag behind its command is worked out. The test is of what the past of that lag adds
to a linear prediction of the output. Under any load, a linear loop leaves it nothing to add.
"""

from typing import NamedTuple

import numpy as np

from dapctl.arrays import Array
from dapctl_transport.health.record import Span
from dapctl_transport.health.series import past, regress

_BANDS = np.geomspace(0.08, 0.95, 12)
"""As shares of the command's range."""
_NEARBY = 0.85, 0.92, 1.0, 1.08
_SLIPS = 1.0, 0.65
"""The share of the band by which the valve jumps."""
_TERMS = 6


class Stiction(NamedTuple):
    band: float
    evidence: float
    """An F statistic: about 1 for each band that is not there."""


def stiction(span: Span, i: int, j: int) -> Stiction:
    readings, u = span.readings(i), span.inputs[:, j]
    known = np.hstack([past(readings, _TERMS), past(u, 7)])[:-1]
    known, target, commands = known - known.mean(0), readings[1:] - readings[1:].mean(), u.tolist()

    def best(valves: list[tuple[float, float]]) -> Stiction:
        lags = np.hstack([past(_lag(commands, *valve), _TERMS)[:-1] for valve in valves])
        left = regress(known, np.column_stack([target, lags - lags.mean(0)]))[1]
        rest = left[:, 0]
        gains = [
            np.sum(rest**2) / np.sum(regress(own, rest)[1] ** 2) - 1 for own in np.hsplit(left[:, 1:], len(valves))
        ]
        freedom = len(rest) - known.shape[1] - _TERMS
        return Stiction(valves[int(np.argmax(gains))][0], float(np.max(gains) * freedom / _TERMS))

    rough = best([(share * np.ptp(u), 1.0) for share in _BANDS]).band
    return best([(factor * rough, slip) for factor in _NEARBY for slip in _SLIPS])


def _lag(commands: list[float], band: float, slip: float) -> Array:
    valve, short, lags = commands[0], (1 - slip) * band, []
    for command in commands:
        if abs(command - valve) > band:
            valve = command - short if command > valve else command + short
        lags.append(command - valve)
    return np.array(lags)
