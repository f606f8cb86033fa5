"""The known-model reference, for scenarios that do not bring one."""

from dataclasses import replace

import numpy as np

from dapctl.errors import ConfigError
from dapctl_sim.plants.hindsight import best_in_hindsight
from dapctl_sim.plants.lqr import lqr
from dapctl_sim.plants.noise import Noise
from dapctl_sim.plants.scenario import Policy, Reference, Scenario
from dapctl_sim.plants.world import World

TRAINING_STEPS = 20_000
TRAINING_SEED = 2**40
"""Far from the seeds that people pick, so that the reference has not seen the noise that it is judged on."""

_MATCHING_ROUNDS = 6
_MATCHING_STEPS = 2_000


def with_reference(scenario: Scenario) -> Scenario:
    """The scenario, with its reference worked out once and for all."""
    return replace(scenario, reference=reference_of(scenario))


def reference_of(scenario: Scenario) -> Reference:
    """LQR where that is optimal. Otherwise the affine policy that does best on a long training run.

    It knows the model, the constant load and the law of the costs, but not a periodic load.
    """
    if scenario.reference is not None:
        return scenario.reference
    known = replace(scenario, noise=Noise()) if scenario.noise.kind == "periodic" else scenario
    quadratic = all(law.term.kind == "quadratic" and not (law.spread.any() or law.std.any()) for law in scenario.laws)
    policy = _matched_lqr(known, 1 if quadratic else _MATCHING_ROUNDS)

    world = World(known, TRAINING_STEPS, TRAINING_SEED)
    trace = world.rollout(policy)
    limited = ~np.isclose(policy(0, trace.xs[:-1], world.previous(trace.us)), trace.us).all(1)
    if not quadratic or limited.mean() > 0.01:
        policy = best_in_hindsight(world, policy)
    mean_cost = float(World(scenario, TRAINING_STEPS, TRAINING_SEED + 1).rollout(policy).costs.mean())
    if not np.isfinite(mean_cost):
        raise ConfigError(_no_reference(scenario))
    return Reference(policy, mean_cost)


def _matched_lqr(scenario: Scenario, rounds: int) -> Policy:
    """LQR on the quadratic that matches the cost where the last round's policy keeps the plant."""
    world = World(scenario, _MATCHING_STEPS, TRAINING_SEED)
    jitter = np.random.default_rng(TRAINING_SEED).standard_normal((2, _MATCHING_STEPS, len(scenario.probe)))
    dither, previous = scenario.probe * jitter
    s = world.signals(world.setpoint + world.disturbances + dither @ scenario.B.T, world.u0 + dither, previous)
    tried: list[tuple[float, Policy]] = []
    for _ in range(rounds):
        try:
            policy = lqr(scenario.A, scenario.B, scenario.load, world.setpoint, *world.cost.quadratic_fit(s))
        except ValueError:
            break
        trace = world.rollout(policy)
        tried.append((trace.costs.sum(), policy))
        if not np.isfinite(trace.costs).all():
            break
        s = world.signals(trace.xs[:-1], trace.us + 0.01 * dither, world.previous(trace.us))
    if not tried:
        raise ConfigError(_no_reference(scenario))
    # Tight limits can make LQR worse than doing nothing, and then it is a poor place to start from.
    tried.append((world.rollout(scenario.base_policy).costs.sum(), scenario.base_policy))
    return min(tried, key=lambda entry: entry[0])[1]


def _no_reference(scenario: Scenario) -> str:
    return (
        f"{scenario.name}: found no policy that holds this plant within its input limits, even with the model known; "
        "check A, B and the limits, or give a reference"
    )
