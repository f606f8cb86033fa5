"""Setpoints, loads, units and limits."""

from typing import Any

import numpy as np

from dapctl.arrays import Array
from dapctl_sim.bench.embedded import controlled, controller_for, pilot
from dapctl_sim.plants import Scenario, Trace, World, load_scenario, reference_of
from dapctl_sim.score import Yardstick

_SETPOINTS = [(0, 0), (2, 1), (-1, 1), (1, -1), (-2, -2), (0, 1), (2, 2)]


def _levels_only() -> Scenario:
    """The tanks, under a cost that prices the lower levels and the pumps' moves but not the pumps' level."""
    cost = [{"kind": "quadratic", "on": "x", "weight": [1, 1, 0, 0]}, {"kind": "quadratic", "on": "du", "weight": 0.1}]
    return load_scenario("quadruple_tank").but(cost=cost)


def setpoint_steps(seed: int = 0, **learning: Any) -> dict[str, float]:
    """Six setpoint steps on `quadruple_tank`, 300 ticks apart, after 1,000 ticks at rest."""
    tanks = _levels_only()
    own: list[Trace] = []
    known: list[Trace] = []
    offsets = []
    with controller_for(tanks, seed, **learning) as controller:
        for index, levels in enumerate(_SETPOINTS):
            scenario = tanks.but(plant={"setpoint": [*levels, 0, 0]})
            steps, draw = 300 if index else 1_000, len(_SETPOINTS) * seed + index
            world = World(scenario, steps, draw, own[-1] if own else None)
            own.append(world.rollout(pilot(controller, world)))
            known.append(
                World(scenario, steps, draw, known[-1] if known else None).rollout(reference_of(scenario).policy)
            )
            offsets.append(np.abs(own[-1].xs[100:, :2].mean(0) - levels).max())
    cost, best = (sum(trace.costs.sum() for trace in traces[1:]) for traces in (own, known))
    return {"excess_percent": 100 * (cost / best - 1), "worst_offset_cm": max(offsets[1:])}


def constant_load(seed: int = 0, **learning: Any) -> dict[str, float]:
    """A leak in one of the tanks and an inflow into another, for 4,000 ticks; figures from the second half."""
    world = World(_levels_only().but(load=[-0.1, 0.05, 0, 0]), 4_000, seed)
    own, idle = controlled(world, **learning), world.rollout(world.scenario.base_policy)
    return {
        "offset_cm": np.abs(own.xs[2_000:, :2].mean(0)).max(),
        "offset_without_control_cm": np.abs(idle.xs[2_000:, :2].mean(0)).max(),
        "excess_percent": Yardstick.of(world).excess(own.costs),
    }


def units(seed: int = 0, **learning: Any) -> dict[str, float]:
    """`spring_chain` for 4,000 ticks, with every signal rescaled by up to 1,000 either way and moved far from zero."""
    world = World(load_scenario("spring_chain"), 4_000, seed)
    scenario, rng = world.scenario, np.random.default_rng([seed, 1])
    x_unit, u_unit = (np.power(10, rng.uniform(-3, 3, size)) for size in scenario.B.shape)
    x_zero, u_zero = (unit * rng.uniform(50, 500, len(unit)) for unit in (x_unit, u_unit))
    on_x, on_u = (np.array(law.term.weight) for law in scenario.laws)
    cost = [
        {"kind": "quadratic", "on": "x", "weight": on_x / x_unit**2},
        {"kind": "quadratic", "on": "u", "weight": on_u / u_unit**2, "target": u_zero},
    ]
    limits = {"u_min": u_zero + u_unit * world.low, "u_max": u_zero + u_unit * world.high}
    rescaled = scenario.but(plant=limits | {"u_rest": u_zero, "setpoint": x_zero})
    with controller_for(rescaled, seed, **learning | {"probe": u_unit * scenario.probe}) as controller:

        def act(t: int, x: Array, previous: Array) -> Array:
            u: Array = (controller.step(x_zero + x_unit * x, cost if t == 1 else None) - u_zero) / u_unit
            return u

        costs = world.rollout(act).costs
    yardstick = Yardstick.of(world)
    regret, plain = (yardstick.regret(run)[-1] for run in (costs, controlled(world, **learning).costs))
    return {"regret": regret, "regret_in_plain_units": plain, "ratio": regret / plain}


def rate_limit(seed: int = 0, **learning: Any) -> dict[str, float]:
    """`dc_motor` for 6,000 ticks, with moves of at most 0.4 V: about half of what LQR would ask for."""
    motor, rate = load_scenario("dc_motor"), 0.4
    world = World(motor.but(plant={"u_rate": rate}), 6_000, seed)
    moves = []
    with controller_for(world.scenario, seed, **learning) as controller:
        step = pilot(controller, world)

        def act(t: int, x: Array, previous: Array) -> Array:
            u = step(t, x, previous)
            moves.append(np.abs(u - previous).max())
            return u

        costs = world.rollout(act).costs
    yardstick = Yardstick.of(world)
    return {
        "excess_percent": yardstick.excess(costs),
        "excess_of_clipped_lqr_percent": yardstick.excess(world.rollout(reference_of(motor).policy).costs),
        "moves_over_the_limit": sum(move > rate * (1 + 1e-12) for move in moves),
    }


def periodic_load(seed: int = 0, **learning: Any) -> dict[str, float]:
    """`building` under its daily load for 6,000 ticks; the second half's cost, beside known-model LQR's."""
    world = World(load_scenario("building"), 6_000, seed)
    own, best = (costs[3_000:].mean() for costs in (controlled(world, **learning).costs, Yardstick.of(world).costs))
    return {"cost_over_that_of_lqr": own / best}
