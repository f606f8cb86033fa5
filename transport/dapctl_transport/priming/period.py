"""Whether the loop ticks far more often than its plant can answer."""

import math

from dapctl.practical.identify.likelihood import MAX_DELAY
from dapctl_transport.priming.curve import Curve

_TOO_MANY, _ENOUGH = 250, 30
"""Ticks from a step to 63% of its effect."""


def longer_period(curves: list[Curve | None], period: float | None) -> tuple[float, float] | None:
    """The seconds that the quickest clear response takes, and a round period to suit it; if the present one does not.

    A dead time beyond the learner's reach calls for a longer period too.
    """
    paths = [(c.rise_times[j], c.paths[j].dead_time) for c in curves if c for j in c.gains if c.clear_gain(j)]
    if not (paths and period):
        return None
    rise, dead_time = min(paths)
    if rise < _TOO_MANY and dead_time < MAX_DELAY:
        return None
    most = period * rise / _ENOUGH
    decade = 10.0 ** math.floor(math.log10(most))
    return period * rise, float(f"{max(k for k in (1, 2, 5) if k == 1 or k * decade <= most) * decade:g}")
