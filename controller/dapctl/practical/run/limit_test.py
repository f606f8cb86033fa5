"""A test of the inputs that a change of the plant has driven to a limit.

While an input rests at its limit, a reversed actuator looks exactly like a new load, and nothing would correct that.
"""

from dataclasses import dataclass, field

import numpy as np

from dapctl.arrays import Array, Tree, Vector
from dapctl.practical.identify.history import KEPT_TICKS

_EVIDENCE = 50.0
"""The test lasts until its effect on the readings adds up to this many noise variances."""
_SHORTEST, _LONGEST = 12, 256
_PAUSE = 512
"""Ticks from a finished test to the next."""


@dataclass
class LimitTest:
    """Times count the ticks of the history."""

    left: int = 0
    """Ticks that the running test still has."""
    inward: Vector = field(default_factory=list)
    """The size of the test of each input under test, with the sign that leads away from its limit; 0 for the others."""
    not_before: int = 0
    doubtful_until: int = 0

    def review(self, plan: Tree, sizes: Array, now: int) -> None:
        """On a new plan: start a test of these sizes, let it follow the inputs that are at a limit, or end it."""
        if plan["cut"]:
            self.doubtful_until = max(now, self.not_before) + KEPT_TICKS
        inward = -plan["pinned"] * sizes
        self.inward = inward.tolist()
        if not inward.any():
            self.left = 0
        elif self.not_before <= now < self.doubtful_until:
            weakest = (plan["leverage"] * sizes)[inward != 0].min()
            self.left = int(np.clip(_EVIDENCE / (weakest**2 + 1e-9), _SHORTEST, _LONGEST))
            self.doubtful_until = 0

    def action(self, u: Vector, signs: Array, now: int) -> Vector:
        """u, which is within the limits, with the inputs under test let go on about half the ticks."""
        self.left -= 1
        if not self.left:
            self.not_before = now + _PAUSE
        tested: Vector = (u + (1 + signs) * self.inward).tolist()
        return tested
