"""A plant that runs for ever in bounded memory, a round of ticks at a time, and keeps the accounts."""

from dataclasses import replace

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl_sim.plants import Scenario, Trace, World, reference_of, with_reference
from dapctl_sim.plants.reference import TRAINING_SEED
from dapctl_sim.plants.world import Act
from dapctl_sim.soak.evidence import Actions, Regret

WEIGHT_SPREAD = 0.3
RATE_IN_MOVES = 3.0
"""In standard deviations of the reference's moves. Such a limit binds now and then, and costs next to nothing."""


def hardened(scenario: Scenario) -> Scenario:
    """With a cost that differs at every step and, if it is stable by itself, a rate limit. Its own ones are kept.

    The weights keep their means, so the reference stays the same.
    """
    scenario = with_reference(scenario)
    reference, world = reference_of(scenario), World(scenario, 2_000, TRAINING_SEED)
    if np.isinf(world.rate).all() and growth(scenario) < 1:
        moves = np.diff(world.rollout(reference.policy).us[1_000:], axis=0).std(0)
        rate = np.where(moves > 1e-6 * scenario.probe, RATE_IN_MOVES * moves, scenario.probe)
        scenario = scenario.but(plant={"u_rate": rate.tolist()})
    if not world.cost.varies:
        scenario = scenario.but(cost=[term | {"weight_spread": WEIGHT_SPREAD} for term in scenario.table["cost"]])
    return replace(scenario, reference=reference)


def growth(scenario: Scenario) -> float:
    """The factor by which the state can grow in a tick without control."""
    return float(np.abs(np.linalg.eigvals(scenario.A)).max())


class EndlessPlant:
    """The known-model reference runs beside it, on the same noise and costs, and meets no fault."""

    def __init__(self, scenario: Scenario, rng: np.random.Generator, actions: Actions) -> None:
        self._scenario, self._rng, self._actions = scenario, rng, actions
        self._reference = reference_of(scenario)
        self._own: Trace | None = None
        self._known: Trace | None = None
        self.steps = 0
        self.regret = self.settled_regret = Regret()
        self.revealed: list[Tree] | None = None
        """The cost of the last tick."""

    def restart(self) -> None:
        """Between rounds: back to the scenario's start, with the actuator at rest."""
        self._own = self._known = self.revealed = None

    def play(self, steps: int, act: Act) -> None:
        seed = int(self._rng.integers(2**63))
        world, twin = (World(self._scenario, steps, seed, last, self.steps) for last in (self._own, self._known))
        costs, asked, applied = world.cost.each(), [], []

        def recorded(t: int, x: Array, previous: Array) -> Array:
            asked.append(u := act(self.steps, x, previous))
            applied.append(previous)
            self.steps, self.revealed = self.steps + 1, costs[t]
            return u

        try:
            self._own = world.rollout(recorded)
        finally:
            if asked:
                self._audit(world, np.array(asked), np.array(applied))
        self._known = twin.rollout(self._reference.policy)
        above = (self._own.costs - self._known.costs) / (abs(self._reference.mean_cost) or 1.0)
        self.regret, self.settled_regret = self.regret.plus(above), self.settled_regret.plus(above[steps // 2 :])

    def _audit(self, world: World, us: Array, previous: Array) -> None:
        """The actions as they were asked for, before the actuator could limit them."""
        actions, moves = self._actions, np.abs(us - previous)
        within = np.isfinite(us) & (world.low <= us) & (us <= world.high) & (moves <= world.rate * (1 + 1e-9))
        limited = (us == world.low) | (us == world.high) | (moves >= world.rate * (1 - 1e-9))
        unsafe = np.flatnonzero(~within.all(1))
        if len(unsafe) and not actions.unsafe:
            t = unsafe[0]
            actions.first_unsafe = f"{us[t].tolist()} after {previous[t].tolist()} at step {self.steps - len(us) + t:,}"
        actions.checked += len(us)
        actions.at_a_limit += int((within & limited).any(1).sum())
        actions.unsafe += len(unsafe)
