"""One draw of a process's setpoints, loads, disturbances and sensor noise."""

import math
from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl_sim.plants.process.scenario import ProcessScenario
from dapctl_sim.plants.world import Act, BaseWorld, Trace


@dataclass(frozen=True)
class ProcessState:
    """All that a process carries from one tick to the next. Copies of the plant have a place along one more axis."""

    hidden: Array
    """(order, copies)."""
    in_transit: Array
    """(ticks of the longest delay, inputs and disturbances, copies), oldest first."""
    valves: Array
    """(copies, inputs)."""
    readings: Array
    """(copies, outputs): what each sensor last read."""
    steps_seed: int


@dataclass(frozen=True)
class ProcessTrace(Trace):
    """`xs` holds the true outputs, on which the cost is charged."""

    end: ProcessState


class ProcessWorld(BaseWorld):
    """A controller is shown each sensor's last reading. `request` hides those that are not new."""

    scenario: ProcessScenario

    def __init__(
        self, scenario: ProcessScenario, steps: int, seed: int, after: Trace | None = None, elapsed: int = 0
    ) -> None:
        rng = np.random.default_rng(seed)
        super().__init__(scenario, steps, seed, rng, after)
        self._start = after.end if isinstance(after, ProcessTrace) else None
        # A step that is under way, or has been announced, outlasts the end of a run.
        self._steps_seed = own = self._start.steps_seed if self._start else seed
        ahead, sensors = scenario.ahead, scenario.sensors
        self._planned = self.setpoint + scenario.setpoints.draw(elapsed, steps + ahead.setpoint, (own, 1))
        self.setpoints = self._planned[:steps]
        self.loads = scenario.load + scenario.loads.draw(elapsed, steps, (own, 2))
        self.d = scenario.d_rest + scenario.disturbances.draw(elapsed, steps + ahead.d, (own, 3))
        self.fresh = np.arange(elapsed, elapsed + steps)[:, None] % sensors.every == 0
        """For each tick and sensor, whether it reads."""
        self._noise = scenario.noise.draw(np.diag(sensors.noise**2), steps, rng, elapsed)
        self._strength = np.ones(steps)
        if change := scenario.change:
            self._strength[max(change.at - elapsed, 0) :] = change.gain
        self._gain, self._u_rest = np.array(scenario.config.plant.gain).T, np.array(scenario.config.plant.u_rest)

    def base_policy(self, t: int, x: Array, previous: Array) -> Array:
        u: Array = self._u_rest + (x - self.setpoints[t]) @ self._gain
        return u

    def request(self, t: int, x: Array) -> Tree:
        scenario, ahead = self.scenario, self.scenario.ahead
        pairs = zip(x.tolist(), self.fresh[t], strict=True)
        request: Tree = {"x": [value if fresh or not math.isfinite(value) else None for value, fresh in pairs]}
        if scenario.setpoints.moves:
            request["setpoint"] = self.setpoints[t]
        if scenario.measured:
            request["d"] = self.d[t]
        schedules = {"setpoint": self._planned[t : t + ahead.setpoint], "d": self.d[t : t + ahead.d]}
        if announced := {name: rows for name, rows in schedules.items() if len(rows)}:
            request["ahead"] = announced
        return request

    def rollout(self, act: Act, copies: int | None = None) -> ProcessTrace:
        scenario, steps, each = self.scenario, self.steps, () if copies is None else (copies,)
        plant, sensors, actuators = scenario.sampled, scenario.sensors, scenario.actuators
        start, du = self._start or self._at_rest(each), len(self._u_rest)
        depth, width = start.in_transit.shape[:2]
        driving = np.concatenate([start.in_transit, np.empty((steps, width, *each))])
        driving[depth:, du:].T[:] = (self.d[:steps] - scenario.d_rest).T
        flat, taps = driving.reshape(-1, *each), (depth - plant.delays) * width + plant.sources
        xs, us = np.empty((steps + 1, *start.readings.shape)), np.empty((steps, *each, du))
        readings = np.empty_like(xs[:-1])
        hidden, valves, reading, u = start.hidden, start.valves, start.readings, np.broadcast_to(self.u0, (*each, du))
        coarse, slow, ideal = sensors.resolution.any(), not self.fresh.all(), actuators.ideal
        relays = self.relays()
        with np.errstate(over="ignore", invalid="ignore"):
            for t in range(steps):
                xs[t] = x = scenario.rest + plant.C.dot(hidden).T
                read = sensors.rounded(x + self._noise[t]) if coarse else x + self._noise[t]
                readings[t] = reading = np.where(self.fresh[t], read, reading) if slow else read
                us[t] = u = relays.switched(self.limited(act(t, reading, u), u), u)
                valves = u - self._u_rest if ideal else actuators.moved(valves, u - self._u_rest)
                flows = (valves if ideal else actuators.flow(valves)) + self.loads[t]
                driving[depth + t, :du] = self._strength[t] * flows.T
                hidden = plant.A.dot(hidden) + plant.B.dot(flat.take(taps + t * width, axis=0))
            xs[steps] = scenario.rest + plant.C.dot(hidden).T
            end = ProcessState(hidden, driving[steps:].copy(), valves, reading, self._steps_seed)
            return ProcessTrace(xs, us, self._costs(xs, us), readings, end)

    def _at_rest(self, each: tuple[int, ...]) -> ProcessState:
        scenario, plant = self.scenario, self.scenario.sampled
        return ProcessState(
            hidden=np.zeros((len(plant.A), *each)),
            in_transit=np.zeros((plant.delays.max(), len(scenario.transfer[0]), *each)),
            valves=np.zeros((*each, len(self._u_rest))),
            readings=np.tile(scenario.rest, (*each, 1)),
            steps_seed=self._steps_seed,
        )
