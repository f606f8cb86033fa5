"""A reading that stays exactly the same, though it used to be noisy, or though its input has moved far."""

import numpy as np

from dapctl_transport.health.evidence import Evidence
from dapctl_transport.health.findings import Finding

_SHORTEST = 30
_NOISY = 0.1
"""The least jitter of a sensor that cannot stand still."""
_RUNS, _QUIET_RUNS = 6, 3
"""How many times its longest run a noisy sensor must stand still; and a quiet one."""
_FAR = 0.1
"""Of the input's range."""
_LONGEST_WAIT = 200


def frozen(seen: Evidence, i: int) -> Finding | None:
    record, repeats = seen.record, seen.record.repeats
    run, longest, value = int(repeats.run[i]), repeats.longest[i], repeats.value[i]
    if run < max(_SHORTEST, _QUIET_RUNS * longest):
        return None
    j, span = seen.wire(i).input, seen.recent(run)
    output, actuator = seen.plant.x_signals[i], seen.plant.u_signals[j]
    words = f"the sensor of {output.name} seems frozen: it has read {output.amount(value)} for {seen.duration(run)}"
    # A shut valve gives no flow, and so no noise.
    at_its_end = value in (record.lowest[i], record.highest[i]) and seen.sides(span, j)[0]
    exact = abs(span.errors[-1, i]) <= 1e-9 * (record.highest[i] - record.lowest[i]) < repeats.resolution[i] * 1e-5
    if repeats.jitter[i] >= _NOISY and run >= _RUNS * longest and not (at_its_end or exact):
        return seen.finding("stale_reading", f"{words}, with none of its usual noise", i, j)

    wait = _SHORTEST + 2 * seen.delay + min(2 * longest or np.inf, _LONGEST_WAIT)
    moves = np.abs(span.inputs[: max(len(span) - int(wait) // span.stride, 0), j] - span.inputs[0, j])
    off = seen.priced[i] and abs(span.errors[-1, i]) > 0 and seen.minds(i, span.errors[-1, i])
    if off and len(moves) and moves[-1] > _FAR * seen.ranges[j] > 0:
        return seen.finding("unmoved", f"{words}, though {actuator.name} has moved far", i, j)
    return None
