"""The hard limits of relays and staged equipment: only their levels, and each for a least number of ticks.

An input with `u_min_on` has two, off and on, and is free to vary while it is on.
"""

from dapctl.arrays import Vector
from dapctl.config.plant import PlantConfig


class Dwell:
    def __init__(self, plant: PlantConfig) -> None:
        self._inputs = [(j, levels, plant.u_dwell[j]) for j, levels in enumerate(plant.switched_levels) if levels]
        self._relays = plant.u_levels
        self.used = bool(self._inputs)
        self.levels: list[float | None] = [None] * plant.inputs
        """Where each relay stands; None before its first tick."""
        self.waits = [0] * plant.inputs
        """Ticks for which it must still stay there."""

    def restore(self, levels: list[float | None], waits: list[int]) -> None:
        """A level that the input no longer has is not kept."""
        for j, allowed, dwell in self._inputs:
            if levels[j] in allowed:
                self.levels[j], self.waits[j] = levels[j], min(waits[j], dwell)

    def note(self, applied: Vector, elapsed: int) -> None:
        """The action that has held on the last `elapsed` ticks."""
        for j, levels, dwell in self._inputs:
            level = _nearest(levels, applied[j])
            if level != self.levels[j]:
                self.levels[j], self.waits[j] = level, dwell
            self.waits[j] = max(self.waits[j] - elapsed, 0)

    def play(self, u: Vector) -> Vector:
        """The nearest action that may follow, which is then taken to hold for a tick."""
        u = self.apply(u)
        self.note(u, 1)
        return u

    def apply(self, u: Vector) -> Vector:
        """The nearest action that may follow."""
        u = u[:]
        for j, levels, _ in self._inputs:
            present = self.levels[j]
            level = present if self.waits[j] and present is not None else _nearest(levels, u[j])
            u[j] = level if self._relays[j] or level == levels[0] else max(u[j], level)
        return u


def _nearest(levels: Vector, value: float) -> float:
    return min(levels, key=lambda level: abs(level - value))
