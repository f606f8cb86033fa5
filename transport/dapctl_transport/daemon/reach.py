"""Where a model says that the outputs can be held, with the inputs inside their limits."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.config.plant import PlantConfig
from dapctl.model import Model

_LEAK = 1e-9
"""Gives an integrator a steady state, with a gain so large that every setpoint is within reach."""


@dataclass(frozen=True)
class Reach:
    effects: Array
    """The steady effect of each input's whole range on each output, (states, inputs)."""
    lowest: Array
    highest: Array
    lags: int

    @classmethod
    def of(cls, model: Model, plant: PlantConfig) -> Self:
        theta, dx, lags = model.theta, plant.states, model.lags
        a, b = (part.reshape(dx, lags, -1).sum(1) for part in np.hsplit(theta[:, :-1], [lags * dx]))
        steady = np.linalg.solve((1 + _LEAK) * np.eye(dx) - a, np.column_stack([b, theta[:, -1]]))
        ends = np.clip([plant.u_min, plant.u_max], -1e100, 1e100)[:, None] * steady[:, :-1]
        lowest, highest = (steady[:, -1] + end.sum(1) for end in (ends.min(0), ends.max(0)))
        return cls(ends[1] - ends[0], lowest, highest, lags)

    def beyond(self, plant: PlantConfig, setpoint: Vector, x: Vector) -> Iterator[tuple[int, str]]:
        """Loads and curves move the ends, so a setpoint counts only if it lies a whole range past both them and x."""
        for i, (signal, target, now) in enumerate(zip(plant.x_signals, setpoint, x, strict=True)):
            low, high = self.lowest[i], self.highest[i]
            if max(target - max(high, now), min(low, now) - target) > high - low and not plant.x_wrap[i]:
                side, end = ("above", high) if target > high else ("below", low)
                words = f"the setpoint of {signal.name}, {signal.amount(target)}, is out of reach: by the model, "
                yield i, f"{words}no action holds it {side} about {signal.amount(float(f'{end:.3g}'))}"
