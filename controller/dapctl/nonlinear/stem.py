"""How an actuator's position follows its command."""

import math
from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array, Mask

WORTH_A_STEP = 0.7
"""The share of a coarse step by which a stem must be off, before it is made to move."""
NEAR_ENOUGH = 0.12
"""And the share of its band, which is not known better than that."""
SETTLING = 0.8
"""Within so many bands of its steady position, a stem is sent straight there. Following each wish would hunt."""
BREAKAWAY = 1.1
"""A stem is asked for a little more than it is known to need or to manage, so that a change in it shows."""


@dataclass(frozen=True)
class Stem:
    """The command is rounded to `origin` + n `step`. The stem stays until it is `band` from that, and then slips by
    `jump` and follows, at no more than `rate` a tick. Backlash is a band with no jump (Choudhury et al., 2005).
    """

    band: float = 0.0
    jump: float = 0.0
    rate: float = math.inf
    step: float = 0.0
    origin: float = 0.0

    def moved(self, position: float, command: float) -> float:
        gap = self._rounded(command) - position
        if not abs(gap) > self.band:
            return position
        return position + math.copysign(min(abs(gap) - self.band + self.jump, self.rate), gap)

    def positions(self, commands: Array, linked: Mask) -> Array:
        """`moved` along a record. After a gap the stem is taken to be at its command."""
        if self.step:
            commands = self.origin + self.step * np.floor((commands - self.origin) / self.step + 0.5)
        if not self.band and self.rate == math.inf:
            return commands
        band, lost, rate, positions = self.band, self.band - self.jump, self.rate, []
        for run in np.split(commands, np.flatnonzero(~linked[1:]) + 1):
            at = run.item(0)
            for command in run.tolist():
                if (gap := command - at) > band:
                    at += gap - lost if gap - lost < rate else rate
                elif gap < -band:
                    at += gap + lost if gap + lost > -rate else -rate
                positions.append(at)
        return np.array(positions)

    def command(self, wanted: float, steady: float, position: float, last: float) -> float:
        """The command that takes the stem toward the `wanted` position; or the `last` one, if no move is worth making.

        A stem that slips cannot make a small move. So it is sent beyond its `steady` position, and then back.
        """
        settling, least = abs(wanted - steady) < SETTLING * (self.band + self.jump), BREAKAWAY * self.jump
        gap = (steady if settling else wanted) - position
        if abs(gap) <= max(WORTH_A_STEP * self.step, NEAR_ENOUGH * self.band, 0 if settling else least / 2):
            return last if abs(last - position) <= BREAKAWAY * self.band + self.step / 2 else position
        move = abs(gap) if abs(gap) > self.jump else least + abs(gap) * settling
        move = min(move, max(BREAKAWAY * self.rate, self.step))
        return self._rounded(position + math.copysign(move + self.band - self.jump, gap))

    def _rounded(self, command: float) -> float:
        return self.origin + self.step * math.floor((command - self.origin) / self.step + 0.5) if self.step else command
