"""The embedded controller in a simulated world."""

from typing import Any

from dapctl import Controller, StepError
from dapctl.arrays import Array
from dapctl_sim.plants import Scenario, Trace, World
from dapctl_sim.plants.world import Act


def controller_for(scenario: Scenario, seed: int, **learning: Any) -> Controller:
    """One that is told the scenario's `config`, with these [learning] settings on top."""
    return Controller.from_config(scenario.told(learning={"seed": seed} | learning))


def pilot(controller: Controller, world: World, *, tell_applied: bool = False) -> Act:
    """Steps the controller, revealing each cost one tick late."""
    cost = world.cost

    def act(t: int, x: Array, previous: Array) -> Array:
        revealed = cost.at(t - 1) if t == 1 or (t and cost.varies) else None
        try:
            return controller.step(x, revealed, None if t else world.setpoint, previous if tell_applied else None)
        except StepError as refusal:  # The plant has run away to infinity.
            return refusal.u

    return act


def controlled(world: World, **learning: Any) -> Trace:
    """A run under a controller that starts knowing nothing."""
    with controller_for(world.scenario, world.seed, **learning) as controller:
        return world.rollout(pilot(controller, world))
