"""For code that takes a plant of either kind."""

from dapctl_sim.plants.nonlinear.scenario import NonlinearScenario
from dapctl_sim.plants.nonlinear.world import NonlinearWorld
from dapctl_sim.plants.process.scenario import ProcessScenario
from dapctl_sim.plants.process.world import ProcessWorld
from dapctl_sim.plants.scenario import Scenario
from dapctl_sim.plants.world import Trace, World

AnyScenario = Scenario | ProcessScenario
AnyWorld = World | ProcessWorld


def world_of(scenario: AnyScenario, steps: int, seed: int, after: Trace | None = None, elapsed: int = 0) -> AnyWorld:
    if isinstance(scenario, ProcessScenario):
        return process_world(scenario, steps, seed, after, elapsed)
    return World(scenario, steps, seed, after, elapsed)


def process_world(
    scenario: ProcessScenario, steps: int, seed: int, after: Trace | None = None, elapsed: int = 0
) -> ProcessWorld:
    kind = NonlinearWorld if isinstance(scenario, NonlinearScenario) else ProcessWorld
    return kind(scenario, steps, seed, after, elapsed)
