"""An output that stays off its setpoint while the input that could help stands at a limit."""

import numpy as np

from dapctl_transport.health.evidence import Evidence, amount
from dapctl_transport.health.findings import Finding
from dapctl_transport.health.record import ROWS
from dapctl_transport.health.series import standing

_MOSTLY = 0.9
"""The share of a spell's steps that must be at the limit. A brief move away does not end it."""
_SHORTEST = 30
"""Steps at a limit before anything is said, beyond the dead time."""
_PATIENCE = 4
"""An error is on its way out if, at its present pace, it is gone within so many times the steps at the limit…"""
_SOON = 500
"""…or within so many steps."""


def saturated(seen: Evidence, i: int, *, already: bool) -> Finding | None:
    """If it was so `already`, it stays so while the error does, however that moves."""
    now = seen.spans[0]
    pinned = [j for j in range(seen.plant.inputs) if seen.sides(now.last(1), j)[0]]
    if not pinned:
        return None
    j, sign = seen.wire(i)
    if j not in pinned or not (sign or len(pinned) == seen.plant.inputs):
        return None
    side, steps = seen.sides(now, j)[-1], min(spell(seen, j), seen.record.steady)
    if steps < max(_SHORTEST + seen.delay, seen.patience(j)):
        return None
    judged = min(steps, ROWS)
    error = standing(now.errors[-(judged // 2) :, i], seen.negligible(i), max(_PATIENCE * judged, _SOON))
    error = error or (seen.persisting(i, judged // 2) if already else 0.0)
    # In manual, an input may stand at the limit that does harm, or at rest because nobody drives it.
    idle = sign * side * error > 0 or (not sign and now.inputs[-1, j] == seen.plant.u_rest[j])
    if not error or (seen.manual and idle) or not seen.minds(i, error):
        return None
    output, actuator = seen.plant.x_signals[i], seen.plant.u_signals[j]
    words = (
        f"{actuator.name} is saturated: it has been at its {'upper' if side > 0 else 'lower'} limit "
        f"for the last {seen.duration(steps)}, and {output.name} is still {amount(output, abs(error))} "
        f"{'above' if error > 0 else 'below'} its setpoint"
    )
    return seen.finding("capacity", words, i, j)


def spell(seen: Evidence, j: int) -> int:
    """The steps for which an input has mostly stood at the limit at which it stands now."""
    side, steps = seen.sides(seen.spans[0], j)[-1], 0
    for span in seen.spans if side else ():
        there, lengths = seen.sides(span, j)[::-1] == side, np.arange(1, len(span) + 1)
        rows = int((lengths * (there & (there.cumsum() >= _MOSTLY * lengths))).max(initial=0))
        steps = max(steps, rows * span.stride)
        if rows < _MOSTLY * ROWS:
            break
    return steps
