"""A building's run under some control, and how well its rooms were held."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array
from dapctl_sim.building.rooms import REST, Building
from dapctl_transport import Client, NoReply

Control = Callable[[Building], Array]


@dataclass(frozen=True)
class Comfort:
    """Means over the second half of a run, with an entry for each room."""

    error: Array
    """Of the true air temperature, in degrees."""
    travel: Array
    """Of the valve's command, in percent a tick."""


def play(building: Building, control: Control, steps: int, faults: bool) -> Comfort:
    """With `faults`, things break when half of the run is over."""
    half, u = steps // 2, np.full_like(building.air, REST)
    error, travel = np.zeros_like(u), np.zeros_like(u)
    for t in range(steps):
        if faults and t == half:
            building.break_down()
        before, u = u, control(building)
        if t >= half:
            error += abs(building.air - building.setpoints)
            travel += abs(u - before)
        building.step(u)
    return Comfort(error / (steps - half), travel / (steps - half))


class Thermostats:
    """A PI in each room, whose integral follows the limited action, so that it does not wind up."""

    def __init__(self, building: Building) -> None:
        self._gain, self._integral_ticks = building.thermostat_tuning()
        self._integral = np.full_like(building.air, REST)

    def __call__(self, building: Building) -> Array:
        u: Array = np.clip(self._integral + self._gain * (building.setpoints - building.readings), 0, 100)
        self._integral += (u - self._integral) / self._integral_ticks
        return u


class Served:
    """A client for each room. A setpoint is sent only when it changes, so that an operator's lasts until then."""

    def __init__(self, clients: Sequence[Client]) -> None:
        self._clients = clients
        self._sent = np.full(len(clients), np.nan)

    def __call__(self, building: Building) -> Array:
        """Raises NoReply, or StepError."""
        actions, setpoints, d = [], building.setpoints, [building.outdoors]
        for client, x, setpoint, sent in zip(self._clients, building.readings, setpoints, self._sent, strict=True):
            actions.append(client.step([x], setpoint=None if setpoint == sent else [setpoint], d=d)[0])
            if client.fault:
                raise NoReply(f"at tick {building.t:,}: {client.fault}")
        self._sent = setpoints
        return np.array(actions)
