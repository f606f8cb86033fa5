"""What a model says of its plant: where the outputs can be held, and how soon and how strongly they respond."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.config.plant import PlantConfig
from dapctl.model import Model
from dapctl_transport.health.findings import Finding

_LEAK = 1e-9
"""Gives an integrator a steady state, with a gain so large that every setpoint is within reach."""


@dataclass(frozen=True)
class Reach:
    model: Model
    gains: Array
    """The steady effect of a unit of each input on each output, (states, inputs)."""
    effects: Array
    """That of its whole range."""
    lowest: Array
    highest: Array

    @classmethod
    def of(cls, model: Model, plant: PlantConfig) -> Self:
        theta, dx, lags = model.theta, plant.states, model.lags
        a, b = (part.reshape(dx, lags, -1).sum(1) for part in np.hsplit(theta[:, :-1], [lags * dx]))
        steady = np.linalg.solve((1 + _LEAK) * np.eye(dx) - a, np.column_stack([b, theta[:, -1]]))
        ends = np.clip([plant.u_min, plant.u_max], -1e100, 1e100)[:, None] * steady[:, :-1]
        lowest, highest = (steady[:, -1] + end.sum(1) for end in (ends.min(0), ends.max(0)))
        return cls(model, steady[:, :-1], ends[1] - ends[0], lowest, highest)

    @property
    def lags(self) -> int:
        return self.model.lags

    def dead_time(self, i: int) -> int | None:
        """That of the quickest input which acts on an output's equation; None if none does."""
        model = self.model
        return min(model.dead_times[i, : model.inputs][model.paths[i]].tolist(), default=None)

    def response(self, period: float) -> Array:
        """The complex gain from each input to each output, for a sine of this period: (states, inputs)."""
        model, dx = self.model, self.model.states
        a, b = (
            np.tensordot(np.exp(-2j * np.pi * np.arange(1, len(part) + 1) / period), part, 1)
            for part in (model.a, model.b[..., : model.inputs])
        )
        gains: Array = np.linalg.solve(np.eye(dx) - a, b) * model.scale[:dx, None] / model.scale[dx : dx + model.inputs]
        return gains

    def beyond(self, plant: PlantConfig, setpoint: Vector, x: Vector) -> Iterator[tuple[int, Finding]]:
        """Loads and curves move the ends, so a setpoint counts only if it lies a whole range past both them and x."""
        for i, (signal, target, now) in enumerate(zip(plant.x_signals, setpoint, x, strict=True)):
            low, high = self.lowest[i], self.highest[i]
            if max(target - max(high, now), min(low, now) - target) > high - low and not plant.x_wrap[i]:
                side, end = ("above", high) if target > high else ("below", low)
                words = f"the setpoint of {signal.name}, {signal.amount(target)}, is out of reach: by the model, "
                words += f"no action holds it {side} about {signal.amount(float(f'{end:.3g}'))}"
                yield i, Finding("far_setpoint", words, {"output": signal.name})
