"""The arguments of a `HiddenMapLearner`, checked."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from dapctl.arrays import Array
from dapctl.config.plant import MAX_INPUTS, MAX_STATES, broadcast
from dapctl.config.section import Section
from dapctl.solver.domains import Ball, Box, Domain


class Settings(Section):
    inputs: int = Field(ge=1, le=MAX_INPUTS)
    outputs: int = Field(ge=1, le=MAX_STATES)
    low: Any = None
    high: Any = None
    radius: float | None = Field(default=None, gt=0, le=1e100)
    center: Any = None
    profile: Literal["practical", "paper"]
    optimism: float = Field(ge=0)
    ridge: float | None = Field(default=None, gt=0)
    window: int = Field(ge=1, le=2**53)

    def decision_set(self) -> tuple[Array, Array, Domain]:
        """(center, scale, domain): the actions are center + scale · z, for z in a unit ball or box."""
        if self.radius is not None:
            return self.vector("center"), np.full(self.inputs, self.radius), Ball(1.0)
        low, high = self.vector("low"), self.vector("high")
        if not (low < high).all():
            i = (low < high).argmin()
            raise ValueError(f"low[{i}] is {low[i]:g}; expected it below high[{i}], {high[i]:g}")
        return (low + high) / 2, (high - low) / 2, Box(np.ones(self.inputs))

    def vector(self, name: str) -> Array:
        value = getattr(self, name)
        try:
            return np.array(broadcast(0.0 if value is None else value, self.inputs, "inputs"))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        given = self.model_fields_set & {"low", "high", "radius", "center"}
        if given not in ({"low", "high"}, {"radius"}, {"radius", "center"}):
            raise ValueError("the decision set is not clear; give low and high (a box), or radius and center (a ball)")
        if self.ridge is not None and self.profile != "paper":
            raise ValueError("ridge: belongs to profile 'paper'; leave it out")
        self.decision_set()
        return self
