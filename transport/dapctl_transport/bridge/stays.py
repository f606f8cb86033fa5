"""The relays' dwell, also where it is not certain which level they are at."""

from dapctl.arrays import Vector
from dapctl.config.plant import PlantConfig
from dapctl.loop.dwell import Dwell


class Stays:
    """A stay counts from the first attempt at its level, which may have arrived, and again from its confirmation."""

    def __init__(self, plant: PlantConfig) -> None:
        self._plant = plant
        self._confirmed, self._attempted = Dwell(plant), Dwell(plant)

    def reconfigure(self, plant: PlantConfig) -> None:
        old = self._confirmed, self._attempted
        self._plant, self._confirmed, self._attempted = plant, Dwell(plant), Dwell(plant)
        for before, after in zip(old, (self._confirmed, self._attempted), strict=True):
            after.restore(before.levels, before.waits)

    def note(self, confirmed: Vector, attempted: Vector, elapsed: int) -> None:
        self._confirmed.note(confirmed, elapsed)
        self._attempted.note(attempted, elapsed)

    def restart(self, i: int) -> None:
        """The relay has switched between two ticks, so the part of a tick that it has served does not count."""
        self._confirmed.waits[i] = self._plant.u_dwell[i] if self._plant.u_dwell[i] > 1 else 0

    def apply(self, u: Vector) -> Vector:
        return self._attempted.apply(self._confirmed.apply(u))
