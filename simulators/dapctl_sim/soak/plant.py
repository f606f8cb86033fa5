"""A plant that runs for ever in bounded memory, a round of ticks at a time, and keeps the accounts."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl_sim.plants import (
    AnyScenario,
    AnyWorld,
    ProcessScenario,
    Trace,
    World,
    process_world,
    reference_of,
    with_reference,
    world_of,
)
from dapctl_sim.plants.base import BaseScenario
from dapctl_sim.plants.process.pid import Pid
from dapctl_sim.plants.process.tuning import best_pid
from dapctl_sim.plants.reference import TRAINING_SEED
from dapctl_sim.plants.world import Act
from dapctl_sim.soak.evidence import Actions, Outputs, Regret

WEIGHT_SPREAD = 0.3
RATE_IN_MOVES = 2.0
"""In standard deviations of the reference's moves. Such a limit binds now and then, and costs little."""

_PID_TRAINING_STEPS = 4_000

S = TypeVar("S", bound=BaseScenario)


def hardened(scenario: AnyScenario) -> AnyScenario:
    """With a cost that differs at every step and, if it is stable by itself, a rate limit. Its own ones are kept.

    The weights keep their means, so a known-model reference stays the same. A process's PID is tuned afterwards.
    """
    if isinstance(scenario, ProcessScenario):
        return _harder(scenario, scenario.probe)
    scenario = with_reference(scenario)
    reference = reference_of(scenario)
    moves = np.diff(World(scenario, 2_000, TRAINING_SEED).rollout(reference.policy).us[1_000:], axis=0).std(0)
    rate = np.where(moves > 1e-6 * scenario.probe, RATE_IN_MOVES * moves, scenario.probe)
    return replace(_harder(scenario, rate), reference=reference)


def _harder(scenario: S, rate: Array) -> S:
    if np.isinf(scenario.config.plant.u_rate).all() and scenario.growth < 1:
        switched = [bool(levels) for levels in scenario.config.plant.u_levels]
        scenario = scenario.but(plant={"u_rate": np.where(switched, np.inf, rate).tolist()})
    if not any(law.spread.any() or law.std.any() for law in scenario.laws):
        scenario = scenario.but(cost=[term | {"weight_spread": WEIGHT_SPREAD} for term in scenario.table["cost"]])
    return scenario


def _reference(scenario: AnyScenario) -> tuple[Callable[[Any], Act], float]:
    """What controls the twin in each round's world, and its mean cost."""
    if isinstance(scenario, ProcessScenario):
        training = process_world(scenario, _PID_TRAINING_STEPS, TRAINING_SEED)
        pid = Pid(best_pid(training))
        return pid.follow, float(training.rollout(pid.follow(training)).costs.mean())
    reference = reference_of(scenario)
    return lambda world: reference.policy, reference.mean_cost


class EndlessPlant:
    """The reference runs beside it, on the same noise and costs, and meets no fault."""

    request: Callable[[Array], Tree]
    """During a tick: from the reading to the arguments of the controller's `step`."""

    def __init__(self, scenario: AnyScenario, rng: np.random.Generator, actions: Actions) -> None:
        self._scenario, self._rng, self._actions = scenario, rng, actions
        self._reference, self._mean_cost = _reference(scenario)
        self._own: Trace | None = None
        self._known: Trace | None = None
        self.steps = 0
        self.outputs = Outputs(scenario.config.plant.risk)
        self.regret = self.settled_regret = Regret()
        self.revealed: list[Tree] | None = None
        """The cost of the last tick."""

    def restart(self) -> None:
        """Between rounds: back to the scenario's start, with the actuator at rest."""
        self._own = self._known = self.revealed = None

    def play(self, steps: int, act: Act) -> None:
        seed = int(self._rng.integers(2**63))
        world, twin = (world_of(self._scenario, steps, seed, last, self.steps) for last in (self._own, self._known))
        costs, asked, applied = world.cost.each(), [], []

        def recorded(t: int, x: Array, previous: Array) -> Array:
            self.request = partial(world.request, t)
            asked.append(u := act(self.steps, x, previous))
            applied.append(previous)
            self.steps, self.revealed = self.steps + 1, costs[t]
            return u

        try:
            self._own = world.rollout(recorded)
        finally:
            if asked:
                self._audit(world, np.array(asked), np.array(applied))
        if self._scenario.has_output_limits:
            beyond = world.beyond(self._own.xs[steps // 2 : -1])
            self.outputs.checked += len(beyond)
            self.outputs.beyond += int(beyond.sum())
        self._known = twin.rollout(self._reference(twin))
        above = (self._own.costs - self._known.costs) / (abs(self._mean_cost) or 1.0)
        self.regret, self.settled_regret = self.regret.plus(above), self.settled_regret.plus(above[steps // 2 :])

    def _audit(self, world: AnyWorld, us: Array, previous: Array) -> None:
        """The actions as they were asked for, before the actuator could limit them."""
        actions, moves = self._actions, np.abs(us - previous)
        relays = world.relays()
        within = world.allows(us, previous) & (us == [*map(relays.switched, us, previous)])
        limited = (us == world.low) | (us == world.high) | (moves >= world.rate * (1 - 1e-9))
        unsafe = np.flatnonzero(~within.all(1))
        if len(unsafe) and not actions.unsafe:
            t = unsafe[0]
            actions.first_unsafe = f"{us[t].tolist()} after {previous[t].tolist()} at step {self.steps - len(us) + t:,}"
        actions.checked += len(us)
        actions.at_a_limit += int((within & limited).any(1).sum())
        actions.unsafe += len(unsafe)
