"""Things that happen in the middle of a run."""

from typing import Any

import numpy as np

from dapctl.arrays import Array
from dapctl_sim.bench.embedded import controller_for, pilot
from dapctl_sim.plants import World, load_scenario, reference_of
from dapctl_sim.score import Yardstick


def actuator_sign(seed: int = 0, **learning: Any) -> dict[str, float]:
    """One pump of `quadruple_tank` is reversed at tick 20,000. The excess is that of ticks 22,000 to 23,000."""
    return _actuator_change(-1.0, seed, **learning)


def actuator_gain(seed: int = 0, **learning: Any) -> dict[str, float]:
    """One pump of `quadruple_tank` becomes four times as strong at tick 20,000. The excess is measured likewise."""
    return _actuator_change(4.0, seed, **learning)


def _actuator_change(factor: float, seed: int, **learning: Any) -> dict[str, float]:
    tanks = load_scenario("quadruple_tank")
    with controller_for(tanks, seed, **learning) as controller:
        before = World(tanks, 20_000, 2 * seed)
        trace = before.rollout(pilot(controller, before))
        after = World(tanks.but(B=tanks.B * [factor, 1.0]), 3_000, 2 * seed + 1, trace)
        costs = after.rollout(pilot(controller, after)).costs
    yardstick = Yardstick.of(after)
    return {
        "excess_percent": yardstick.excess(costs, 2_000),
        "excess_of_the_old_optimum_percent": yardstick.excess(after.rollout(reference_of(tanks).policy).costs, 2_000),
        "regret_after_the_change": yardstick.regret(costs)[-1],
    }


def wild_reading(seed: int = 0, **learning: Any) -> dict[str, float]:
    """At tick 2,000 of 4,000, `dc_motor`'s speed reads a million. The excess is that from tick 2,100 on."""
    world = World(load_scenario("dc_motor"), 4_000, seed)

    def run(error: float) -> Array:
        with controller_for(world.scenario, seed, **learning) as controller:
            step = pilot(controller, world)
            return world.rollout(lambda t, x, u: step(t, np.add(x, [error, 0]) if t == 2_000 else x, u)).costs

    yardstick, wild, clean = Yardstick.of(world), run(1e6), run(0.0)
    return {
        "excess_percent": yardstick.excess(wild, 2_100),
        "excess_without_it_percent": yardstick.excess(clean, 2_100),
        "regret_of_the_reading": yardstick.regret(wild)[-1] - yardstick.regret(clean)[-1],
    }


def manual_mode(seed: int = 0, **learning: Any) -> dict[str, float]:
    """It watches a slack proportional controller, with an operator's odd trim, hold `dc_motor` for 4,000 ticks.

    Then it takes over for 4,000, and is compared with that controller on the same noise.
    """
    motor, steps = load_scenario("dc_motor"), 4_000
    trims = np.random.default_rng([seed, 1]).normal(0, 0.3, (2 * steps // 20, 1)).repeat(20, axis=0)

    def incumbent(t: int, x: Array) -> Array:
        u: Array = trims[t] - 0.3 * x[:1]
        return u

    with controller_for(motor, seed, **learning | {"mode": "manual"}) as controller:
        watched = World(motor, steps, 2 * seed)
        watch = pilot(controller, watched, tell_applied=True)

        def act(t: int, x: Array, previous: Array) -> Array:
            watch(t, x, previous)
            return incumbent(t, x)

        driven = World(motor, steps, 2 * seed + 1, watched.rollout(act))
        predicted = controller.status().get("predicted_saving")
        controller.set_mode("auto")
        trace = driven.rollout(pilot(controller, driven, tell_applied=True))
    former = driven.rollout(lambda t, x, _: incumbent(steps + t, x))
    return {
        "predicted_saving_percent": np.nan if predicted is None else 100 * predicted,
        "realised_saving_percent": 100 * (1 - trace.costs.mean() / former.costs.mean()),
        "jump_at_hand_over_volts": np.abs(trace.us[0] - driven.u0).max(),
    }
