"""Regularised least squares over all past observations."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dapctl.arrays import Array, Tree


@dataclass
class Ridge:
    """argmin_Θ Σ ‖Θ z − y‖² + λ ‖Θ‖², kept as V = λI + Σ z zᵀ and Σ z yᵀ."""

    penalty: float
    V: Array
    cross: Array

    @classmethod
    def empty(cls, regressors: int, outputs: int, penalty: float) -> Self:
        return cls(penalty, penalty * np.eye(regressors), np.zeros((regressors, outputs)))

    def add(self, z: Array, y: Array) -> None:
        self.V += z[:, None] * z
        self.cross += z[:, None] * y

    def fit(self) -> Array:
        try:
            theta = np.linalg.solve(self.V, self.cross)
        except np.linalg.LinAlgError:  # Large, collinear data has rounded λ away.
            theta = np.linalg.lstsq(self.V, self.cross)[0]
        return np.ascontiguousarray(theta.T, float)

    def log_det(self) -> float:
        return float(np.linalg.slogdet(self.V).logabsdet)

    def inverse_root(self) -> Array:
        """The symmetric V^(−1/2)."""
        values, vectors = np.linalg.eigh(self.V)
        root: Array = vectors / np.sqrt(np.maximum(values, self.penalty)) @ vectors.T
        return root

    def state(self) -> Tree:
        return {"penalty": self.penalty, "V": self.V.copy(), "cross": self.cross.copy()}

    @classmethod
    def restored(cls, state: Tree) -> Self:
        return cls(state["penalty"], state["V"].copy(), state["cross"].copy())
