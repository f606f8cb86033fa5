"""The disturbances and costs of one sub-epoch, and the optimistic re-solve over them."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl.costs import Cost, Term
from dapctl.costs.batch import CostBatch
from dapctl.costs.terms import restored, stored
from dapctl.paper.parameters import Parameters
from dapctl.paper.ridge import Ridge
from dapctl.paper.unrolled import ToeplitzBonus, signals
from dapctl.solver import Bonus, Branches
from dapctl.solver.domains import Ball
from dapctl.solver.enumeration import Enumeration, suits_enumeration
from dapctl.solver.route import solve_sampled
from dapctl.solver.sampled import Samples

MAX_SAMPLES = 16_384
"""A longer sub-epoch is represented by its last steps, so that memory stays flat."""
MAX_ENTRIES = 2**24
"""The same holds where samples × rows of the cost × entries of M would pass this number."""


class SubEpoch:
    """c_s for each step s so far, and ŵ from 2H + 1 steps before the first of them up to the last."""

    def __init__(self, before: Iterable[Array], H: int) -> None:
        self._lead = 2 * H + 1
        self.noises = deque(before, MAX_SAMPLES + self._lead)
        self.costs: deque[Cost | None] = deque(maxlen=MAX_SAMPLES)

    def add(self, cost: Cost | None, noise: Array) -> None:
        self.costs.append(cost)
        self.noises.append(noise)

    def successor(self) -> "SubEpoch":
        return SubEpoch([self.noises[i] for i in range(-self._lead, 0)], self._lead // 2)

    def state(self) -> Tree:
        distinct = {id(cost): cost for cost in self.costs}
        places = {key: place for place, key in enumerate(distinct)}
        return {
            "noises": np.array(self.noises),
            "costs": [stored(cost) for cost in distinct.values()],
            "order": np.array([places[id(cost)] for cost in self.costs], int),
        }

    @classmethod
    def restored(cls, state: Tree, H: int) -> Self:
        sub_epoch, costs = cls(state["noises"].copy(), H), [restored(cost) for cost in state["costs"]]
        sub_epoch.costs.extend(costs[place] for place in state["order"])
        return sub_epoch


@dataclass(frozen=True)
class Resolve:
    """Line 14 as a job: minimise the mean of c_s(x_s(M), u_s(M)) − α W ‖V^(−1/2) P(M)‖∞ over ‖M‖_F ≤ R_M."""

    parameters: Parameters
    gain: Array
    u_rest: Array
    unrolled: Ridge
    """The regression for Ψ as it was when the epoch began."""
    noises: Array
    costs: list[Cost | None]
    stamp: Tree
    """Goes into the plan unchanged."""

    def __call__(self) -> Tree:
        samples = self.samples()
        if samples is None:
            return self.stamp | {"policy": None, "report": {"gap": None}}
        problem = samples, self.bonus(), Ball(self.parameters.radius)
        solution = Enumeration(*problem).solve() if suits_enumeration(*problem[:2]) else solve_sampled(*problem)
        return self.stamp | {"policy": solution.point.reshape(len(self.gain), -1), "report": {"gap": solution.gap}}

    def samples(self) -> Samples | None:
        """The steps whose cost is known, if there are any."""
        H, (du, dx) = self.parameters.H, self.gain.shape
        distinct = {id(cost): cost for cost in self.costs if cost}.values()
        rows = [sum(len(part.target) if isinstance(part, Term) else dx + du for part in cost) for cost in distinct]
        most = max(MAX_ENTRIES // (max([dx + 2 * du, *rows]) * du * H * dx), 2 * H + 1)
        costs = self.costs[-most:]
        known = [cost for cost in costs if cost]
        if not known:
            return None
        J, b = signals(self.unrolled.fit(), self.noises[-len(costs) - 2 * H - 1 : -1], H, self.gain, self.u_rest)
        kept = slice(None) if len(known) == len(costs) else np.array([cost is not None for cost in costs])
        return Samples(CostBatch(known, dx, du), J[kept], b[kept])

    def bonus(self) -> Branches:
        H, (du, dx) = self.parameters.H, self.gain.shape
        if not self.parameters.alpha:
            return Bonus(np.zeros((0, du * H * dx)), np.zeros(0))
        return ToeplitzBonus(self.parameters.alpha * self.parameters.W * self.unrolled.inverse_root(), H, dx, du)
