"""Algorithm 2 as an object. The numbers in the comments are those of the listing."""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dapctl.arrays import Array
from dapctl.costs import Cost, Term
from dapctl.costs.batch import CostBatch
from dapctl.costs.reader import CostReader
from dapctl.errors import InputError
from dapctl.hidden_map.profiles import Listing, Practical
from dapctl.hidden_map.settings import Settings
from dapctl.solver import Bonus
from dapctl.solver.route import solve_sampled
from dapctl.solver.sampled import Samples
from dapctl.vectors import checked_vector


class HiddenMapLearner:
    """Finds the action a that minimises a convex cost of Q a, where Q is unknown and only Q a + noise can be read.

    Call `act`, apply the action, and pass the reading to `observe`; repeat. Actions stay in the box from `low` to
    `high`, or in the ball of `radius` around `center`. Costs are written as for a `Controller`: `x` is the reading
    without its noise, and `u` is the action. The mean of the last `window` costs is minimised.

    The profile "practical" also learns a constant in the map, and needs no tuning in any units; there `optimism`
    multiplies the bonus. The profile "paper" is the listing, with α = `optimism` and λ = `ridge` (default 1).
    Raises ConfigError.
    """

    def __init__(
        self,
        *,
        inputs: int,
        outputs: int,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        radius: float | None = None,
        center: ArrayLike | None = None,
        profile: str = "practical",
        optimism: float = 1.0,
        ridge: float | None = None,
        window: int = 1000,
    ) -> None:
        # 1: input.
        self._settings = settings = Settings.parse({name: value for name, value in locals().items() if name != "self"})
        self._center, self._scale, self._domain = settings.decision_set()
        # Rounding in center + scale · z must not carry an action past the box.
        self._limits = (-np.inf, np.inf) if settings.radius else (settings.vector("low"), settings.vector("high"))
        # 2: set V = λI and Q̂ = 0.
        self._profile = Listing(settings) if profile == "paper" else Practical(settings)
        self._reader = CostReader(settings.outputs, settings.inputs)
        self._costs: deque[Cost] = deque(maxlen=settings.window)
        self._new_costs = 0
        self._z = np.zeros(settings.inputs)
        self._acted = False
        self._gap: float | None = None

    def act(self) -> Array:
        """The next action. It stays the same until `observe` is called.

        Raises ValueError if a Python cost fails; calling it again then returns the last action.
        """
        if not self._acted:
            self._acted = True
            probe = self._profile.probe()
            if probe is not None:
                self._z = probe
            elif self._costs and self._profile.take_turn(self._new_costs / len(self._costs)):
                self._solve()
        action: Array = np.clip(self._center + self._scale * self._z, *self._limits)
        return action

    def observe(self, y: ArrayLike, cost: Any = None, applied: ArrayLike | None = None) -> None:
        """Take the reading that followed the last action, or the one that followed `applied`.

        A cost that is left out is the same as before. Raises InputError, and then learns nothing.
        """
        # 5: observe y and the cost.
        reading = np.array(checked_vector(y, self._settings.outputs, "y", "bad_state"))
        revealed = self._checked(cost)
        if applied is not None:
            z = (checked_vector(applied, self._settings.inputs, "applied", "bad_action") - self._center) / self._scale
        elif self._acted:
            z = self._z
        else:
            raise InputError("bad_action", "y follows no action; call act first, or say what was applied")
        # The window changes unless the cost that enters is the one that leaves, or will leave first.
        self._new_costs += bool(self._costs) and revealed is not self._costs[0]
        self._costs.append(revealed)
        # 5 and 6: update V, and the sums from which Q̂ is estimated.
        self._profile.add(z, reading)
        self._acted = False

    @property
    def model(self) -> tuple[Array, Array]:
        """(Q, c) such that the reading is expected to be Q a + c."""
        fit = self._profile.fit()
        Q = fit[:, :-1] / self._scale
        return Q, fit[:, -1] - Q @ self._center

    @property
    def gap(self) -> float | None:
        """How far the last solve may be from its global optimum; None if that is not known."""
        return self._gap

    def _checked(self, cost: Any) -> Cost:
        if cost is None:
            if not self._costs:
                raise InputError("bad_cost", "cost is missing; it may be left out only after it has been given once")
            return self._costs[-1]
        revealed = self._reader.read(cost)
        for index, part in enumerate(revealed):
            if isinstance(part, Term) and part.on == "du":
                raise InputError("bad_cost", f"cost[{index}]: on is 'du'; a static map has only x, u and xu")
        return revealed

    def _solve(self) -> None:
        # 4: minimise the mean of ℓ_s(Q̂ a) − α ‖V^(−1/2) a‖∞.
        profile, d = self._profile, self._settings.inputs
        costs = list(self._costs)
        if all(cost is costs[0] for cost in costs):
            costs = costs[:1]
        signal = np.vstack([profile.fit(), np.column_stack([np.diag(self._scale), self._center]), np.zeros((d, d + 1))])
        signals = np.broadcast_to(signal, (len(costs), *signal.shape))
        samples = Samples(CostBatch(costs, self._settings.outputs, d), signals[..., :-1], signals[..., -1])
        table = profile.alpha(samples, self._z) * profile.ridge.inverse_root() @ profile.regressors
        solution = solve_sampled(samples, Bonus(table[:, :-1], table[:, -1]), self._domain, self._z)
        self._z, self._gap, self._new_costs = solution.point, solution.gap, 0
