"""An input that has moved far and on its own, and to which no output has responded.

A response is what the input's past adds to the prediction of an output by its own past and by the other inputs
(Granger's test). A move that only answers the output proves nothing: it may be cancelling a load.
"""

import numpy as np

from dapctl.arrays import Array
from dapctl_transport.health.evidence import Evidence
from dapctl_transport.health.findings import Finding
from dapctl_transport.health.record import ROWS, Span
from dapctl_transport.health.saturation import spell
from dapctl_transport.health.series import median, past, regress

_WINDOWS = 128, 224, ROWS
"""In rows. A short one leaves out the time before the input failed."""
_WAIT = 64
"""Rows in which a response may show."""
_FAR = 0.08
"""Of the input's range."""
_NONE, _CLEAR = 3.0, 6.0
"""The F statistic below which there is no response, and above which there is one."""
_CLOSING = 0.85
"""An error that falls to this share in half of the wait may be a slow response that has only begun."""
_OTHERS = 3
_REMEMBERED = 2000
"""Steps for which the finding outlasts its evidence, unless the input stays at a limit."""


class Effects:
    """A controller soon gives up on such an input, or winds it to a limit. So a finding lasts until a response."""

    def __init__(self) -> None:
        self._found: dict[int, int] = {}
        """For each input without effect, the step at which that last showed."""

    def judge(self, seen: Evidence, j: int, outputs: list[int]) -> Finding | None:
        """`outputs` are those whose readings can be believed."""
        moved, steps = _moved(seen, j) if outputs else [], seen.record.steps
        served = [i for i in outputs if moved and seen.priced[i] and seen.wire(i).input == j] or outputs[:1]
        outputs = [*served, *(i for i in outputs if i not in served)]
        telling = next((span for span in moved if _telling(seen, span, served[0], j)), None)
        if telling and not any(_responds(span, outputs, j, _NONE) for span in _and_coarser(seen, telling)):
            self._found[j] = steps
        elif j in self._found:
            forgotten = not 0 <= steps - self._found[j] <= (np.inf if spell(seen, j) else _REMEMBERED)
            if forgotten or (moved and _responds(moved[0], outputs, j, _CLEAR) and not _stuck_off(seen, served[0], j)):
                del self._found[j]
        if j not in self._found:
            return None
        plant = seen.plant
        whom = plant.x_signals[0].name if plant.states == 1 else "any output"
        words = f"{plant.u_signals[j].name} has no effect: it has moved far, with no response from {whom}"
        return seen.finding("dead_actuator", words, 0, j)


def _moved(seen: Evidence, j: int) -> list[Span]:
    """The latest stretches in which the input moved far, early enough for a response to show. The shortest first."""
    spans = [span for span in seen.spans if len(span) >= _WINDOWS[0] and _WAIT * span.stride > seen.delay]
    windows = (span.last(rows * span.stride) for span in spans for rows in _WINDOWS if len(span) >= rows)
    least = _FAR * seen.ranges[j]
    return [span for span in windows if least and _swing(span.inputs[:-_WAIT, j]) > least]


def _and_coarser(seen: Evidence, span: Span) -> list[Span]:
    """A slow response shows better in longer strides."""
    coarser = (each.last(len(span) * span.stride) for each in seen.spans if each.stride == 4 * span.stride)
    return [span, *(each for each in coarser if len(each) >= ROWS // 4)]


def _responds(span: Span, outputs: list[int], j: int, least: float) -> bool:
    return any(_response(span, i, j) > least for i in outputs)


def _stuck_off(seen: Evidence, i: int, j: int) -> bool:
    """A load's step can pass for a response. A real one brings the error down, or the input off its limit."""
    return bool(spell(seen, j) and seen.persisting(i, _WAIT))


def _swing(u: Array) -> float:
    """Between the means of eight rows: a lag hides what is briefer."""
    return float(np.ptp(u[len(u) % 8 :].reshape(-1, 8).mean(1)))


def _rivals(span: Span, i: int, j: int) -> Array:
    """What else may predict an output: its own past, and that of the other drives that it follows most."""
    readings, drives = span.readings(i), np.hstack([np.delete(span.inputs, j, axis=1), span.disturbances])
    if drives.shape[1] > _OTHERS:
        centred = drives - drives.mean(0)
        drives = drives[:, np.argsort(-np.abs(readings @ centred) / (centred.std(0) + 1e-300))[:_OTHERS]]
    return np.hstack([past(readings, 6), *(past(drive, 7) for drive in drives.T)])


def _unexplained(regressors: Array, target: Array) -> Array:
    return regress(regressors - regressors.mean(0), target - target.mean())[1]


def _response(span: Span, i: int, j: int) -> float:
    readings, rivals, own = span.readings(i)[1:], _rivals(span, i, j)[:-1], past(span.inputs[:, j], 7)[:-1]
    without, within = (np.sum(_unexplained(each, readings) ** 2) for each in (rivals, np.hstack([rivals, own])))
    freedom = len(readings) - rivals.shape[1] - own.shape[1] - 1
    return float((without - within) / own.shape[1] / (within / freedom + 1e-12 * readings.var() + 1e-300))


def _telling(seen: Evidence, span: Span, i: int, j: int) -> bool:
    """Whether a live input that moved like this would have shown."""
    u, failing = span.inputs[:, j], median(np.abs(span.errors[-_WAIT:, i]))
    off = seen.priced[i] and failing > max(4 * seen.noise(i), seen.negligible(i))
    stirred, asked = span.readings(i).std(), span.setpoints[:-_WAIT, i].std()
    earlier, later = (median(half) for half in np.abs(span.errors[-_WAIT:, i]).reshape(2, -1))
    still = stirred < failing / 3 and later > _CLOSING * earlier
    # It was wound to a limit, or followed the setpoint, and the reading hardly stirred.
    if off and still and (seen.sides(span, j)[-_WAIT:].all() or asked > stirred):
        return True
    if len(span) < ROWS or (seen.switched(j) and not off) or (seen.plant.inputs == 1 and asked > failing):
        return False
    own = _unexplained(np.hstack([_rivals(span, i, j)[1:], past(u, 7)[:-1]]), u[1:])[_WAIT // 4 : -_WAIT]
    return bool(np.linalg.norm(own) > 3 * _FAR * seen.ranges[j])
