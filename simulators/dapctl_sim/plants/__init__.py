"""Simulated plants: what describes them, and one draw of their noise and costs."""

from dapctl_sim.plants.load import load_scenario
from dapctl_sim.plants.reference import reference_of, with_reference
from dapctl_sim.plants.scenario import Policy, Scenario
from dapctl_sim.plants.world import Trace, World

__all__ = ["Policy", "Scenario", "Trace", "World", "load_scenario", "reference_of", "with_reference"]
