"""How the loop's gain is divided: the policy sees each change of a reading or a disturbance over `factor`.

A plant whose inputs act twice as strongly then looks just like the model. The actions keep their units, so the limits
on them and their prices hold as they are.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.config.plant import PlantConfig
from dapctl.loop.ahead import Ahead


@dataclass(frozen=True)
class Frame:
    """A signal is seen as value / factor + offset."""

    factor: float
    x_offset: Vector
    d_offset: Vector

    def x(self, values: Vector) -> Vector:
        return [value / self.factor + offset for value, offset in zip(values, self.x_offset, strict=True)]

    def d(self, values: Vector) -> Vector:
        return [value / self.factor + offset for value, offset in zip(values, self.d_offset, strict=True)]

    def raw(self, x: Vector, applied: Vector, d: Vector) -> Vector:
        """The signals that are seen so."""
        x, d = (
            [(seen - offset) * self.factor for seen, offset in zip(*pair, strict=True)]
            for pair in ((x, self.x_offset), (d, self.d_offset))
        )
        return x + applied + d

    def turned(self, factor: float, x: Vector, d: Vector) -> Self:
        """With another factor, under which the signals that are now seen as `x` and `d` are still seen so."""
        ratio = self.factor / factor
        x_offset, d_offset = (
            [seen - ratio * (seen - offset) for seen, offset in zip(*pair, strict=True)]
            for pair in ((x, self.x_offset), (d, self.d_offset))
        )
        return type(self)(factor, x_offset, d_offset)

    def ahead(self, ahead: Ahead | None, plant: PlantConfig | None) -> Ahead | None:
        """The schedules as they are seen. With a `plant`, its own floors and ceilings are among them."""
        if plant:
            limits = {"x_floor": np.array([plant.x_floor]), "x_ceiling": np.array([plant.x_ceiling])}
            ahead = Ahead().updated(limits | (ahead.stored() if ahead else {}))
        if ahead is None:
            return None
        seen: dict[str, Array] = {
            name: rows / self.factor + (self.d_offset if name == "d" else self.x_offset)
            for name, rows in ahead.stored().items()
            if name != "price"
        }
        return ahead.updated(seen)
