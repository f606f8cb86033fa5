"""What an engineer may want to see of a controller: its model, how sure that is, and its linear feedback."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dapctl.arrays import Array
from dapctl.model import Model
from dapctl.stored import MODEL, Layouts


@dataclass(frozen=True)
class Loop:
    """The feedback while no limit binds, in the model's scaled units. ξ = (load, ζ) is the state of `Dynamics`.

    ξ = ξ⁻ + L ŵ        target = T (load, d, setpoint, 1)        u = target + K (ζ − target) + M λ
    """

    K: Array
    L: Array
    """The estimator's steady gains: that of ordinary operation, and last that just after a load step."""
    T: Array
    memory: tuple[Array, Array, Array] | None = None
    """(A, B, M), with λ[t] = A λ[t−1] + B ŵ[t]."""


@dataclass(frozen=True)
class Portrait:
    model: Model
    deviations: Array
    """Draws from the fit's posterior, less `model.coefficients`: (draws, states, p). There may be none."""
    keenest: Loop | None
    robust: Loop | None = None

    @classmethod
    def of_model(cls, model: Model) -> Self:
        return cls(model, np.zeros((0, *model.coefficients.shape)), None)

    @staticmethod
    def from_tree(tree: Any) -> "Portrait":
        portrait: Portrait = _LAYOUTS.unpack(tree)
        return portrait

    def tree(self) -> Any:
        return _LAYOUTS.pack(self)


_LAYOUTS = Layouts(MODEL | {"law": (Loop, "K L T memory"), "portrait": (Portrait, "model deviations keenest robust")})
