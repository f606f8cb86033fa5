"""The best PID for a run: a search on the true plant, with every candidate of a round simulated side by side."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from dapctl.arrays import Array
from dapctl_sim.plants.process.pid import Pid, Tuning
from dapctl_sim.plants.process.transfer import Transfer
from dapctl_sim.plants.process.world import ProcessWorld

LONGEST_TUNING_RUN = 10_000

_SPREAD = 1.0, 1.0, 1.5, 1.5, 0.35
"""Of the first round: in the logarithms of kp, ki, kd and the filter's time, and in the setpoint weight."""
_CANDIDATES = 128
_MOST_CANDIDATES = 384
_KEPT_SHARE = 1 / 8


def best_pid(world: ProcessWorld, breach: Callable[[Tuning], Array] | None = None) -> Tuning:
    """The tuning of least cost over the second half of the run, or of its first LONGEST_TUNING_RUN ticks.

    It is an evolution strategy that starts at a textbook rule. Each round draws from a Gaussian that is fitted to the
    steps from the last mean to the best candidates so far, so it stretches along a valley before it narrows.

    `breach` says how far each of many tunings is past a bound, or 0. A smaller breach beats any cost.
    """
    if world.steps > LONGEST_TUNING_RUN:
        world = type(world)(world.scenario, LONGEST_TUNING_RUN, world.seed)
    space, rng = _Space(world), np.random.default_rng(0)
    count = min(_CANDIDATES * space.loops, _MOST_CANDIDATES)
    weights = np.log(count * _KEPT_SHARE + 0.5) - np.log(np.arange(1, count * _KEPT_SHARE + 1))
    weights /= weights.sum()
    mean, covariance = np.zeros(space.size), np.eye(space.size)
    kept, kept_costs = np.empty((0, space.size)), np.empty(0)
    for _ in range(4 + 3 * min(space.loops, 4)):
        drawn = np.vstack([mean, rng.multivariate_normal(mean, covariance, count - 1, method="cholesky")])
        costs = world.rollout(Pid(space.tuning(drawn)).follow(world), count).costs[world.steps // 2 :]
        with np.errstate(over="ignore"):
            points, totals = np.vstack([kept, drawn]), np.concatenate([kept_costs, costs.sum(0)])
        breaches = breach(space.tuning(points)) if breach else np.zeros(len(points))
        best = np.lexsort((totals, breaches))[: len(weights)]
        kept, kept_costs = points[best], totals[best]
        covariance = 0.15 * covariance + 0.85 * (weights * (kept - mean).T) @ (kept - mean)
        mean = weights @ kept
    return space.tuning(kept[0])


class _Space:
    """The tunings as points, with the rule's tuning at the origin and a plausible change as the unit."""

    def __init__(self, world: ProcessWorld) -> None:
        scenario = world.scenario
        self._outputs, self._inputs = _pairing(world)
        self.loops, du = len(self._inputs), len(world.u0)
        rules, ratios = [], []
        for output, source in zip(self._outputs, self._inputs, strict=True):
            row = scenario.transfer[output]
            own = row[source]
            assert own is not None
            rules.append(_rule(own, scenario.dt, scenario.sensors.every[output]))
            ratios.append([-other.gain / own.gain if other else 0.0 for other in row[du:] if scenario.measured])
        # With several loops at work, each must be gentler than it could be alone.
        self._rule = np.array(rules) / [self.loops, self.loops, self.loops, 1]
        self._cancelling = np.array(ratios)
        self.size = self.loops * len(_SPREAD) + self._cancelling.size

    def tuning(self, points: Array) -> Tuning:
        rows = points.reshape(*points.shape[:-1], self.loops, -1)
        own = rows[..., : len(_SPREAD)] * _SPREAD
        kp, ki, kd, filter_time = np.moveaxis(self._rule * np.exp(own[..., :-1]), -1, 0).copy()
        feedforward = self._cancelling * (0.7 + 0.5 * rows[..., len(_SPREAD) :])
        return Tuning(self._outputs, self._inputs, kp, ki, kd, filter_time, 0.7 + own[..., -1], feedforward)


def _pairing(world: ProcessWorld) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The pairs with the largest product of gains, among the outputs that the cost prices."""
    dx, du = len(world.setpoint), len(world.u0)
    gains = np.array([[_strength(entry) for entry in row[:du]] for row in world.scenario.transfer])
    priced = np.any([(term.weight[0][:, None] * term.matrix[:, :dx]).any(0) for term in world.cost.terms], axis=0)
    if gains[priced].any():
        gains[~priced] = 0.0
    outputs, inputs = optimize.linear_sum_assignment(np.log(gains + 1e-300), maximize=True)
    useful = gains[outputs, inputs] > 0
    return outputs[useful], inputs[useful]


def _strength(transfer: Transfer | None) -> float:
    """An output that never settles by itself needs a loop more than any that does."""
    if transfer is None:
        return 0.0
    return abs(transfer.gain) * (1e12 if transfer.integrator or min(transfer.lags, default=0) < 0 else 1)


def _rule(transfer: Transfer, dt: float, every: float) -> tuple[float, float, float, float]:
    """kp, ki, kd and the filter's time, in ticks, by internal model control of one pole with a dead time.

    The dead time stands in for the other poles, an inverse response, and the wait for a reading.
    """
    lags = sorted(transfer.lags, key=lambda lag: (lag < 0, abs(lag)))
    if transfer.resonance:
        lags = [transfer.resonance.time_constant] * 2 + lags
    slowest = 0.0 if transfer.integrator else lags.pop() / dt
    inverse = sum(-lead for lead in transfer.leads if lead < 0)
    dead = (transfer.delay + inverse + sum(map(abs, lags)) / 2) / dt + every
    if transfer.integrator:
        kp, reset = 1 / (2 * dead * transfer.gain * dt), 8 * dead
    else:
        lag = slowest + dead / 3 if slowest > 0 else slowest
        kp, reset = lag / (2 * dead * transfer.gain), min(lag, 8 * dead) if lag > 0 else 8 * dead
    return kp, kp / reset, kp * dead / 4, dead / 6
