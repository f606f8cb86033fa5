"""Simulated plants: what describes them, and one draw of their noise and costs."""

from dapctl_sim.plants.either import AnyScenario, AnyWorld, process_world, world_of
from dapctl_sim.plants.load import load_plant, load_process, load_scenario
from dapctl_sim.plants.process.scenario import ProcessScenario
from dapctl_sim.plants.process.world import ProcessWorld
from dapctl_sim.plants.reference import reference_of, with_reference
from dapctl_sim.plants.scenario import Policy, Scenario
from dapctl_sim.plants.world import Trace, World

__all__ = [
    "AnyScenario",
    "AnyWorld",
    "Policy",
    "ProcessScenario",
    "ProcessWorld",
    "Scenario",
    "Trace",
    "World",
    "load_plant",
    "load_process",
    "load_scenario",
    "process_world",
    "reference_of",
    "with_reference",
    "world_of",
]
