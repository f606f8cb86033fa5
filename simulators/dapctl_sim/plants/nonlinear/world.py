"""One draw of a nonlinear process's setpoints, loads, disturbances and sensor noise."""

import numpy as np

from dapctl_sim.plants.nonlinear.scenario import NonlinearScenario
from dapctl_sim.plants.process.world import ProcessState, ProcessTrace, ProcessWorld
from dapctl_sim.plants.world import Act


class NonlinearWorld(ProcessWorld):
    scenario: NonlinearScenario

    def rollout(self, act: Act, copies: int | None = None) -> ProcessTrace:
        scenario, steps, each = self.scenario, self.steps, () if copies is None else (copies,)
        plant, sensors, actuators = scenario.dynamics, scenario.sensors, scenario.actuators
        start, du = self._start or self._at_rest(each), len(self._u_rest)
        depth, *row = start.in_transit.shape
        line = np.concatenate([start.in_transit, np.empty((steps, *row))])
        xs, us = np.empty((steps + 1, *start.readings.shape)), np.empty((steps, *each, du))
        readings = np.empty_like(xs[:-1])
        hidden, valves, reading, u = start.hidden, start.valves, start.readings, np.broadcast_to(self.u0, (*each, du))
        coarse, slow, ideal = sensors.resolution.any(), not self.fresh.all(), actuators.ideal
        relays = self.relays()
        with np.errstate(over="ignore", invalid="ignore"):
            for t in range(steps):
                xs[t] = x = plant.outputs(hidden)
                read = plant.sensed(x, self._noise[t])
                read = sensors.rounded(read) if coarse else read
                readings[t] = reading = np.where(self.fresh[t], read, reading) if slow else read
                us[t] = opening = u = relays.switched(self.limited(act(t, reading, u), u), u)
                if not ideal:
                    valves = actuators.moved(valves, u - self._u_rest)
                    opening = self._u_rest + actuators.flow(valves)
                hidden = plant.advance(hidden, line[t : t + depth + 1], opening, self.loads[t], self.d[t])
            xs[steps] = plant.outputs(hidden)
            end = ProcessState(hidden, line[steps:].copy(), valves, reading, self._steps_seed)
            return ProcessTrace(xs, us, self._costs(xs, us), readings, end)

    def _at_rest(self, each: tuple[int, ...]) -> ProcessState:
        hidden, in_transit = self.scenario.dynamics.at_rest(each)
        valves = np.zeros((*each, len(self._u_rest)))
        return ProcessState(hidden, in_transit, valves, self.scenario.dynamics.outputs(hidden), self._steps_seed)
