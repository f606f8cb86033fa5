"""The best gain schedule for a run: a search on the true plant, with the candidates of a round side by side."""

from dataclasses import replace

import numpy as np

from dapctl.arrays import Array
from dapctl_sim.plants.nonlinear.physics import Integrated
from dapctl_sim.plants.nonlinear.schedule import Schedule, scheduled_pid
from dapctl_sim.plants.process.tuning import LONGEST_TUNING_RUN
from dapctl_sim.plants.process.world import ProcessWorld

_KNOTS = 5
_ROUNDS = 12
_CANDIDATES = 384
_KEPT = 36
_SHARED, _TILT, _OWN = 0.6, 0.3, 0.2
"""The first round's spread of a gain's logarithm: at all knots alike, from the middle to an end, and at one knot."""
_OTHER_SETTINGS = 7


def best_schedule(plant: Integrated, world: ProcessWorld) -> Schedule:
    """The schedule of least cost under the setpoints, loads and disturbances of the second half of the run.

    It is an evolution strategy with covariance adaptation, which starts at a textbook rule for each knot.
    """
    half = world.steps // 2
    world = type(world)(world.scenario, min(world.steps - half, LONGEST_TUNING_RUN), world.seed, elapsed=half)
    space, rng = _Space(plant, world), np.random.default_rng(0)
    weights = np.log(_KEPT + 0.5) - np.log(np.arange(1, _KEPT + 1))
    weights /= weights.sum()
    mean, covariance = np.zeros(len(space.covariance)), space.covariance
    best, least = mean, np.inf
    for _ in range(_ROUNDS):
        drawn = np.vstack([mean, rng.multivariate_normal(mean, covariance, _CANDIDATES - 1, method="cholesky")])
        costs = world.rollout(scheduled_pid(space.schedule(drawn.T), plant, world), _CANDIDATES).costs.sum(0)
        kept = drawn[np.argsort(costs)[:_KEPT]]
        if costs.min() < least:
            best, least = kept[0], costs.min()
        covariance = 0.35 * covariance + 0.65 * (weights * (kept - mean).T) @ (kept - mean)
        mean = weights @ kept
    return space.schedule(best)


class _Space:
    """The schedules as points, with the rule's schedule at the origin."""

    def __init__(self, plant: Integrated, world: ProcessWorld) -> None:
        measured = world.scenario.measured
        signal = world.d if measured else world.setpoints
        spaced = np.geomspace if measured or plant.physics.noise_in_proportion else np.linspace
        self._knots = spaced(signal.min(), signal.max(), _KNOTS if np.ptp(signal) else 1)
        tests = [(replace(plant, d=knot) if measured else replace(plant, y=knot)).step_test() for knot in self._knots]
        lag, dead = np.array([[test["lags"][0], test["delay"]] for test in tests]).T / plant.physics.dt
        dead, count = dead + world.scenario.sensors.every[0], len(tests)
        # Internal model control. After the characterisers the gain is 1, but for the effect of the disturbance.
        kp = (lag + dead / 3) / (2 * dead) * (self._knots / plant.d if measured else 1)
        self._rule = np.array([kp, kp / np.minimum(lag + dead / 3, 8 * dead), kp * dead / 4, np.full(count, 0.7)])
        self._dead = dead.min()
        tilt = np.linspace(-1, 1, count)
        of_a_gain = _SHARED**2 + _TILT**2 * np.outer(tilt, tilt) + _OWN**2 * np.eye(count)
        self.covariance = np.eye(self._rule.size + _OTHER_SETTINGS)
        self.covariance[_OTHER_SETTINGS:, _OTHER_SETTINGS:] = np.kron(np.diag([1, 1, 2, 0.5]), of_a_gain)

    def schedule(self, points: Array) -> Schedule:
        """From one point, or from a column for each."""
        lean, filter_time, setpoint_time, tracking, feedforward, lead, lead_time = points[:_OTHER_SETTINGS]
        factors = np.exp(points[_OTHER_SETTINGS:]).reshape(*self._rule.shape, *points.shape[1:])
        return Schedule(
            knots=self._knots,
            gains=np.ascontiguousarray((self._rule.T * factors.T).T),
            lean=np.clip(0.5 + 0.4 * lean, 0, 1),
            filter_time=self._dead / 6 * np.exp(filter_time),
            setpoint_time=self._dead / 6 * np.exp(setpoint_time),
            tracking=np.exp(tracking),
            feedforward=1 + 0.1 * feedforward,
            lead=0.5 * lead,
            lead_time=self._dead / 2 * np.exp(0.7 * lead_time),
        )
