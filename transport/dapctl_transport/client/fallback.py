"""What a client plays when the daemon gives it no action."""

import contextlib
from typing import Any

from dapctl.arrays import Vector
from dapctl.config.plant import PlantConfig
from dapctl.errors import InputError
from dapctl.loop.applied import assumed, checked_applied
from dapctl.loop.dwell import Dwell
from dapctl.loop.limits import Limits
from dapctl.loop.sensors import Sensors
from dapctl.vectors import checked_readings, checked_vector


class Fallback:
    """Holds the last action for `hold` ticks, then plays the base policy, always within the hard limits."""

    def __init__(self, plant: PlantConfig, hold: int) -> None:
        self.plant = plant
        self.setpoint = plant.setpoint
        self.played: Vector | None = None
        """The last action of this run."""
        self._limits, self._dwell = Limits(plant), Dwell(plant)
        self._sensors = Sensors(plant) if any(map(any, plant.gain)) else None
        self._hold = hold
        self._holds_left = 0
        self._relays_before = self._dwell.levels[:], self._dwell.waits[:]
        self._unseen = False
        """A relay may be in a stay that began here, and of which the daemon knows nothing."""

    def reconfigure(self, plant: PlantConfig) -> None:
        sensors, self._sensors = self._sensors, Sensors(plant) if any(map(any, plant.gain)) else None
        if sensors and self._sensors:
            self._sensors.restore(sensors.state())
        dwell, self._dwell = self._dwell, Dwell(plant)
        self._dwell.restore(dwell.levels, dwell.waits)
        self.plant, self._limits = plant, Limits(plant)
        self._relays_before = self._dwell.levels[:], self._dwell.waits[:]

    def begin(self, *, retry: bool) -> None:
        """Before each step. A tick that is tried again counts only once toward a dwell."""
        if self._dwell.used and retry:
            self._dwell.levels, self._dwell.waits = self._relays_before[0][:], self._relays_before[1][:]
        elif self._dwell.used:
            self._relays_before = self._dwell.levels[:], self._dwell.waits[:]

    def served(self, x: Any, u: Vector) -> Vector:
        """The action to play, given the daemon's."""
        self._unseen = self._unseen and any(self._dwell.waits)
        self.played, self._holds_left = self._dwell.apply(u) if self._unseen else u, self._hold
        self._dwell.note(self.played, 1)
        self._trusted(x)
        return self.played

    def restart(self) -> None:
        self.played, self._holds_left, self._unseen = None, 0, False
        if self._sensors:
            self._sensors.restart()

    def missed(self, x: Any, u_applied: Any, manual: bool) -> Vector:
        """In manual someone else has the plant, so the action is held for as long as it takes."""
        holding = manual or self._holds_left > 0
        self._holds_left -= 1
        with contextlib.suppress(InputError):
            if reported := checked_applied(u_applied, self.plant.inputs):
                last = self.played or self.plant.u_rest
                self.played = self._limits.credible(assumed(reported, last), last, manual=manual)
                self._dwell.note(self.played, 0)
        return self._play(self.played or self.plant.u_rest) if holding else self.base(x)

    def base(self, x: Any) -> Vector:
        self._holds_left = 0
        return self._play(self._limits.base(self._trusted(x), self.setpoint))

    def aim(self, setpoint: Any) -> bool:
        """Take the setpoint if it is one."""
        usable = _usable(setpoint, self.plant.states)
        self.setpoint = usable or self.setpoint
        return usable is not None

    def same_setpoint(self, one: Any, other: Any) -> bool:
        return _usable(one, self.plant.states) == _usable(other, self.plant.states)

    def _trusted(self, x: Any) -> Vector | None:
        """The readings without fault codes. They matter only to a base policy that has a gain."""
        if self._sensors:
            with contextlib.suppress(InputError):
                self._sensors.take(checked_readings(x, self.plant.states, "", ""), 1)
                return self._sensors.trusted
        return None

    def _play(self, u: Vector) -> Vector:
        self.played = self._dwell.play(self._limits.apply(u, self.played or self.plant.u_rest))
        self._unseen = True
        return self.played


def _usable(vector: Any, size: int) -> Vector | None:
    with contextlib.suppress(InputError):
        return None if vector is None else checked_vector(vector, size, "", "")
    return None
