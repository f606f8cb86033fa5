"""How near a loop is to the least error that its dead time allows (T. J. Harris, 1989).

No feedback can remove what could not be foreseen one dead time earlier. That part is found by predicting the error so
far ahead from its own past, whichever controller has the plant.
"""

import numpy as np

from dapctl_transport.health.evidence import Evidence
from dapctl_transport.health.series import past, regress

_FEWEST_ROWS = 128
_DEAD_TIMES = 6
"""The least that the rows must cover."""


def performance(seen: Evidence, i: int) -> float | None:
    """The least root mean square error over the one seen, from 0 to 1. None without a model that can be trusted."""
    if not (seen.reach and seen.confident) or (dead_time := seen.reach.dead_time(i)) is None:
        return None
    ahead, errors = dead_time + 1, seen.steady[0].errors[:, i]
    if len(errors) < max(_FEWEST_ROWS, _DEAD_TIMES * ahead):
        return None
    known, later = past(errors, 7)[:-ahead], errors[ahead:]
    unforeseen = np.sum(regress(known, later)[1] ** 2) / (len(later) - known.shape[1])
    seen_error = np.mean(later**2)
    return float(min(np.sqrt(unforeseen / seen_error), 1.0)) if seen_error > 1e-12 * seen.negligible(i) ** 2 else 1.0
