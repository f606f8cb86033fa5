"""The bonus max_k |slope_k · z + offset_k|, and its 2m branches.

Branch b < m is the affine function number b, and branch m + b is its negative.
"""

from abc import ABC, abstractmethod

import numpy as np

from dapctl.arrays import Array
from dapctl.solver.objective import Rows


class Branches(ABC):
    """A bonus whose m × p table of slopes need not exist."""

    def __init__(self, size: int, offsets: Array, norms: Array) -> None:
        self.size = size
        """p, the number of unknowns."""
        self.offsets = np.concatenate([offsets, -offsets])
        self.norms = np.concatenate([norms, norms])
        """The length of each branch's slope."""

    @abstractmethod
    def times(self, points: Array) -> Array:
        """slope_k · z, (B, m), for points (B, p)."""

    @abstractmethod
    def rows(self, k: Rows) -> Array:
        """The slopes numbered k, a row each."""

    def __call__(self, points: Array) -> Array:
        """The bonus at each of the points (B, p)."""
        bonus: Array = np.abs(self.times(points) + self.offsets[: len(self.offsets) // 2]).max(1)
        return bonus

    def slopes(self, branches: Rows) -> Array:
        negative, k = np.divmod(branches, len(self.offsets) // 2)
        slopes: Array = self.rows(k) * (1.0 - 2 * negative)[:, None]
        return slopes

    def products(self, points: Array) -> Array:
        """Each branch's slope times each point, (B, 2m)."""
        products = self.times(points)
        return np.concatenate([products, -products], axis=1)


class Bonus(Branches):
    """From the table: `slopes` (m, p) and `offsets` (m,). With m = 0 there is no bonus."""

    def __init__(self, slopes: Array, offsets: Array) -> None:
        if not (slopes.any() or offsets.any()):
            slopes, offsets = np.zeros((1, slopes.shape[1])), np.zeros(1)
        super().__init__(slopes.shape[1], offsets, np.sqrt(np.vecdot(slopes, slopes)))
        self._table = slopes

    def times(self, points: Array) -> Array:
        return points @ self._table.T

    def rows(self, k: Rows) -> Array:
        return self._table[k]
