"""Spells in which a limit of the input keeps the plant from its setpoint.

An actuator that has reversed drives itself to a limit, and then looks exactly like an overload. The two call for
opposite actions, and a pinned input tells nothing. So it is tested, once in a spell, and ever more rarely.
"""

from dataclasses import dataclass

from dapctl.practical.history import RECENT_TICKS
from dapctl.practical.run.authority import LARGE

_RUNAWAY = 8.0
"""The distance is looked at each time that the spell has doubled. A runaway's grows by this, an integrator's by 2."""


@dataclass
class Overload:
    ticks: int = 0
    """Of the present spell."""
    expected: bool = True
    """The plant has not yet been near its present setpoints."""
    distance: float = 0.0
    """From the setpoints, at the last look."""
    tested_at: int = 0
    """Its length when the test began, if there has been one."""
    not_before: int = 0
    pause: int = RECENT_TICKS
    running_away: bool = False
    """A look has found that, and the distance has grown on each tick since."""

    @property
    def watching(self) -> bool:
        return self.expected or self.running_away or self.ticks > 0

    def doubtful(self, held: bool, distance: float, patience: int, now: int) -> bool:
        """Count a tick on which a limit has `held` the target back, or not. True when the test is due."""
        if self.running_away:
            self.running_away, self.distance = distance > self.distance, distance
        if not held:
            self.ticks, self.tested_at = 0, 0
            self.expected &= distance > LARGE
            return False
        self.ticks += 1
        looks, rest = divmod(self.ticks, patience)
        if rest or looks & (looks - 1):
            return False
        before, self.distance = self.distance if looks > 1 else 0.0, distance
        if before < LARGE or distance < 0.9 * before:
            return False
        self.running_away = distance > _RUNAWAY * before
        if self.expected or self.tested_at or self.running_away or now < self.not_before:
            return False
        self.tested_at, self.not_before, self.pause = self.ticks, now + self.pause, 2 * self.pause
        return True

    def suspect(self, patience: int) -> int:
        """Ticks since the plant may have changed, while the test's verdict is open; else 0."""
        return self.ticks + patience // 2 if 0 < self.ticks - self.tested_at <= 4 * patience < 4 * self.tested_at else 0
