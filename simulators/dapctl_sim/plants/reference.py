"""The known-model reference, for scenarios that do not bring one."""

from dataclasses import replace

import numpy as np

from dapctl.arrays import Array
from dapctl.errors import ConfigError
from dapctl_sim.plants.hindsight import best_in_hindsight
from dapctl_sim.plants.lqr import lqr
from dapctl_sim.plants.noise import Noise
from dapctl_sim.plants.scenario import Policy, Reference, Scenario
from dapctl_sim.plants.world import Trace, World

TRAINING_STEPS = 20_000
TRAINING_SEED = 2**40
"""Far from the seeds that people pick, so that the reference has not seen the noise that it is judged on."""

_MATCHING_ROUNDS = 6
_MATCHING_STEPS = 2_000
_LIMIT_PRICES = 0.3, 1, 3, 10, 30, 100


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
    try:
        policy, limited = _best_lqr(known, 1 if quadratic else _MATCHING_ROUNDS)
    except ValueError:
        raise ConfigError(_no_reference(scenario)) from None
    if limited or not quadratic:
        policy = best_in_hindsight(World(known, TRAINING_STEPS, TRAINING_SEED), policy)
    mean_cost = float(World(scenario, TRAINING_STEPS, TRAINING_SEED + 1).rollout(policy).costs.mean())
    if not np.isfinite(mean_cost):
        raise ConfigError(_no_reference(scenario))
    return Reference(policy, mean_cost)


def _best_lqr(scenario: Scenario, rounds: int) -> tuple[Policy, bool]:
    """LQR on the quadratic that matches the cost where the last round kept the plant; and whether the limits bind."""
    world = World(scenario, _MATCHING_STEPS, TRAINING_SEED)
    tried = [(world.rollout(scenario.base_policy).costs.sum(), scenario.base_policy)]

    def attempt(H: Array, h: Array) -> tuple[Trace, bool]:
        policy = lqr(scenario.A, scenario.B, scenario.load, world.setpoint, H, h)
        trace = world.rollout(policy)
        tried.append((trace.costs.sum(), policy))
        with np.errstate(over="ignore", invalid="ignore"):
            wanted = policy(0, trace.xs[:-1], world.previous(trace.us))
            return trace, bool((np.abs(wanted - trace.us) < 1e-6 * scenario.probe).all(1).mean() < 0.99)

    jitter = np.random.default_rng(TRAINING_SEED).standard_normal((2, _MATCHING_STEPS, len(scenario.probe)))
    dither, previous = scenario.probe * jitter
    s = world.signals(world.setpoint + world.disturbances + dither @ scenario.B.T, world.u0 + dither, previous)
    for _ in range(rounds):
        H, h = world.cost.quadratic_fit(s)
        trace, limited = attempt(H, h)
        if not np.isfinite(trace.costs).all():
            break
        s = world.signals(trace.xs[:-1], trace.us + 0.01 * dither, world.previous(trace.us))
    if limited:
        # Clipped LQR can fall into a limit cycle, which no descent leaves. Try putting a price on each limit.
        room = np.concatenate([np.full(len(world.x0), np.inf), (world.high - world.low) / 2, world.rate])
        one_tick = np.trace(H[: len(world.x0), : len(world.x0)] @ scenario.noise_cov)
        for price in _LIMIT_PRICES:
            attempt(H + np.diag(price * one_tick / np.where(room > 0, room, np.inf) ** 2), h)
    return min(tried, key=lambda entry: entry[0])[1], limited


def _no_reference(scenario: Scenario) -> str:
    return (
        f"{scenario.name}: found no policy that holds this plant within its input limits, even with the model known; "
        "check A, B and the limits, or give a reference"
    )
