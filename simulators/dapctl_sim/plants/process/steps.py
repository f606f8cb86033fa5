"""Signals that move in steps: setpoints, loads and disturbances."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from dapctl.arrays import Array
from dapctl.config.section import Section
from dapctl_sim.plants.base import checked_vector


class StepsTable(Section):
    hold: int = Field(ge=1, le=2**53)
    first: int | None = Field(default=None, ge=0, le=2**53)
    size: Any = None
    levels: list[Any] | None = Field(default=None, min_length=1)

    @model_validator(mode="after")
    def _need_one_kind(self) -> Self:
        if (self.size is None) == (self.levels is None):
            raise ValueError("expected either size, for random levels, or a list of levels")
        return self


@dataclass(frozen=True)
class Steps:
    """Zero before tick `first`, then a new level every `hold` ticks: the next row of `levels`, ± up to `size`."""

    hold: int
    first: int
    levels: Array
    size: Array

    @classmethod
    def checked(cls, table: StepsTable | None, width: int, counted: str, name: str) -> Self:
        """With no table, the signal stays at zero. Raises ValueError."""
        if table is None:
            return cls(2**53, 0, np.zeros((1, width)), np.zeros(width))
        rows = [checked_vector(row, width, counted, f"{name}.levels[{i}]") for i, row in enumerate(table.levels or [0])]
        size = checked_vector(0 if table.size is None else table.size, width, counted, f"{name}.size")
        if size.min() < 0:
            raise ValueError(f"{name}.size: expected 0 or more, got {size.min():g}")
        return cls(table.hold, table.hold if table.first is None else table.first, np.array(rows), size)

    @cached_property
    def moves(self) -> bool:
        return bool(self.levels.any() or self.size.any())

    def draw(self, start: int, ticks: int, seed: tuple[int, int]) -> Array:
        """A row for each tick from `start` on. Each level has a generator of its own, so any stretch can be drawn."""
        numbers, which = np.unique((np.arange(start, start + ticks) - self.first) // self.hold, return_inverse=True)
        levels = np.zeros((len(numbers), len(self.size)))
        for row, number in enumerate(numbers.tolist()):
            if number >= 0:
                random = np.random.default_rng([*seed, number]).uniform(-self.size, self.size)
                levels[row] = self.levels[number % len(self.levels)] + random
        return levels[which]
