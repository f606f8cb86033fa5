"""Where the plant is to rest for a setpoint, found on the tick that the setpoint arrives."""

import numpy as np
from scipy.optimize import lsq_linear

from dapctl.arrays import Array, Tree, Vector


class Target:
    """A quadratic model of the steady cost, in the stacked (steady x, steady u, constant term) of the policy."""

    def __init__(self, follower: Tree) -> None:
        self._setpoint, self._free, self._moves = follower["setpoint"], follower["free"], follower["moves"]
        self._by_setpoint = self._moves @ follower["by_setpoint"]
        self._low, self._high, self._give = follower["low"], follower["high"], follower["give"]
        self._dx, self._du = len(self._setpoint), len(self._low)

    def at(self, setpoint: Vector) -> tuple[Array, Array, Array]:
        """The steady x, the steady u and the constant term: the best ones whose steady u is within the limits."""
        dx, du = self._dx, self._du
        best = self._free + self._by_setpoint @ (setpoint - self._setpoint)
        u = best[dx:-du]
        if ((self._low <= u) & (u <= self._high)).all():
            return best[:dx], u, best[-du:]
        moves = self._moves[dx:-du]
        size = np.linalg.norm(moves, axis=1) + 1e-100
        coupling = (moves / size[:, None]) @ (moves / size[:, None]).T + 1e-9 * np.eye(du)
        root = np.linalg.inv(np.linalg.cholesky(coupling))
        low, high = (self._low - u) / size, (self._high - u) / size
        back = lsq_linear(root, np.zeros(du), (low, np.maximum(high, np.nextafter(low, np.inf))), "bvls").x
        pressure = -root.T @ root @ back / size
        best = best - self._moves @ moves.T @ pressure
        # An input at its limit is pressed against it, as far as leaving the limit would cost. Nothing accumulates.
        return best[:dx], best[dx:-du], best[-du:] + self._give * pressure
