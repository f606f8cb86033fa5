"""What dapctl is compared with. A contender runs every tuning of its own at once, and returns the costs of each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dapctl.arrays import Array
from dapctl_sim.bench.baselines.certainty import dithered_lqr, explore_then_commit
from dapctl_sim.bench.baselines.gradient import gradient_perturbation
from dapctl_sim.bench.embedded import controlled
from dapctl_sim.plants import World, reference_of
from dapctl_sim.plants.hindsight import best_in_hindsight

UNTUNED = ""


@dataclass(frozen=True)
class Contender:
    label: str
    run: Callable[..., dict[str, Array]]
    """(world, **learning) → the cost at each tick, by tuning. Only dapctl's own profiles heed `learning`."""


def _default(world: World, **learning: Any) -> dict[str, Array]:
    return {UNTUNED: controlled(world, **learning).costs}


def _paper(world: World, **learning: Any) -> dict[str, Array]:
    """Its settings are in the plant's units, so it is told the size of the noise and of the cost.

    With unit-sized ones, or a long memory, it hardly leaves M = 0 within 10,000 steps.
    """
    scenario = world.scenario
    noise = float(np.sqrt(world.disturbances.var(0).sum())) or 1.0
    settings = {
        "memory": 3,
        "noise_bound": 3 * noise,
        "radius": float(np.linalg.norm(scenario.probe)) / noise,
        "ridge_noise": noise**2,
        "ridge_model": noise**2,
        "optimism": 0.3 * abs(reference_of(scenario).mean_cost) / noise,
    }
    whole_state = World(scenario.but(plant={"lags": 1}), world.steps, world.seed)
    return _default(whole_state, **settings | learning | {"profile": "paper"})


def _idle(world: World, **_: Any) -> dict[str, Array]:
    return {UNTUNED: world.rollout(world.scenario.base_policy).costs}


def _hindsight(world: World, **_: Any) -> dict[str, Array]:
    return {UNTUNED: world.rollout(best_in_hindsight(world, reference_of(world.scenario).policy)).costs}


CONTENDERS = {
    "dapctl": Contender("dapctl", _default),
    "lqr": Contender("LQR with dither", dithered_lqr),
    "commit": Contender("explore, then commit", explore_then_commit),
    "gpc": Contender("GPC, told the model", gradient_perturbation),
    "paper": Contender("paper profile", _paper),
    "idle": Contender("no control", _idle),
    "hindsight": Contender("best in hindsight", _hindsight),
}
