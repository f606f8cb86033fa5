"""Plants of the sizes at which speed is measured."""

from dapctl_sim.plants import Scenario
from dapctl_sim.plants.bundled import spring_chain

_ACTUATORS = {4: 2, 12: 3, 30: 6}


def chain_of(states: int, kind: str = "quadratic") -> Scenario:
    table = spring_chain(states // 2, _ACTUATORS[states])
    return Scenario.parse(table | {"cost": [term | {"kind": kind} for term in table["cost"]]})
