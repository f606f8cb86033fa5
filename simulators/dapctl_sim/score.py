"""How a run compares with the known-model reference on the same noise."""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array
from dapctl_sim.plants import World, reference_of


@dataclass(frozen=True)
class Yardstick:
    costs: Array
    """The reference's, at each tick."""
    unit: float
    """The size of its mean cost."""

    @classmethod
    def of(cls, world: World) -> "Yardstick":
        reference = reference_of(world.scenario)
        return cls(world.rollout(reference.policy).costs, abs(reference.mean_cost) or 1.0)

    def regret(self, costs: Array) -> Array:
        """The cost above the reference's up to each tick, counted in ticks of its mean cost."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.cumsum((costs - self.costs) / self.unit)

    def excess(self, costs: Array, start: int | None = None) -> float:
        """Percent above the reference from tick `start` on; by default over the second half."""
        start = len(costs) // 2 if start is None else start
        with np.errstate(over="ignore", invalid="ignore"):
            return float(100 * (costs - self.costs)[start:].mean() / self.unit)
