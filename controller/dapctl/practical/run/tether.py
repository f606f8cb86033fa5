"""A model whose effect is unclear gets little authority: its actions stay near those lately borne."""

import numpy as np

from dapctl.arrays import Array, Vector

FOLLOWING = 32
"""Ticks over which the borne departure from the base policy is averaged."""


def tethered(u: Vector, base: Vector, applied: Vector, borne: Vector, room: Array) -> tuple[Vector, Vector]:
    """The action within `room` of the departure that has been `borne`, and that departure after this tick.

    So loads and setpoints can still be met, if slowly. The way back to the base policy is always open.
    """
    centre = borne + (np.subtract(applied, base) - borne) / FOLLOWING
    low, high = np.minimum(centre, 0.0) - room, np.maximum(centre, 0.0) + room
    return (base + np.clip(np.subtract(u, base), low, high)).tolist(), centre.tolist()
