"""What every scenario has, whatever its plant: a cost, a kind of noise, and what the controller is told."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from dapctl.arrays import Array, Tree
from dapctl.config import Config
from dapctl.config.plant import broadcast
from dapctl.config.section import Section
from dapctl_sim.plants.costs import TermLaw
from dapctl_sim.plants.noise import Noise

SCENARIO_VERSION = 4


class ScenarioTable(Section):
    version: int = Field(default=SCENARIO_VERSION, ge=1)
    name: str = "scenario"
    description: str = ""
    source: str = ""
    license: str = ""
    notes: str = ""
    dt: float | None = Field(default=None, gt=0)
    noise: Noise = Noise()
    config: dict[str, Any]
    cost: list[Any]

    @model_validator(mode="before")
    @classmethod
    def _refuse_later_versions(cls, table: Any) -> Any:
        version = table.get("version") if isinstance(table, dict) else None
        if isinstance(version, int) and version > SCENARIO_VERSION:
            raise ValueError(f"version: is {version}, but this dapctl reads up to {SCENARIO_VERSION}; upgrade dapctl")
        return table

    def noise_for(self, states: int) -> Noise:
        if self.noise.amplitude is not None:
            checked_vector(self.noise.amplitude, states, "states", "noise.amplitude")
        return self.noise


@dataclass(frozen=True)
class BaseScenario(ABC):
    name: str
    noise: Noise
    laws: tuple[TermLaw, ...]
    config: Config
    """All that the controller is told. `table["config"]` is the same, as it was written."""
    table: Tree

    @classmethod
    @abstractmethod
    def parse(cls, table: object) -> Self:
        """From the mapping of a scenario file. Raises ConfigError."""

    @property
    @abstractmethod
    def version(self) -> int:
        """The oldest format that can hold it."""

    @property
    @abstractmethod
    def growth(self) -> float:
        """The factor by which the state can grow in a tick without control."""

    def but(self, plant: Tree | None = None, **fields: Any) -> Self:
        """A scenario with other top-level `fields` or keys of `config.plant`, and so without the old reference."""
        return self.parse(self.table | {"config": self.told(plant=plant or {}), "reference": None} | fields)

    def told(self, **tables: Tree) -> Tree:
        """The controller's configuration as a mapping, with these keys added to its tables."""
        config: Tree = self.table["config"]
        return config | {name: config.get(name, {}) | keys for name, keys in tables.items()}

    @property
    def has_output_limits(self) -> bool:
        return bool(np.isfinite(self.config.plant.x_floor + self.config.plant.x_ceiling).any())

    @property
    def probe(self) -> Array:
        """A modest move of each input: the configured probe, else a tenth of the range, else 1."""
        span = np.subtract(self.config.plant.u_max, self.config.plant.u_min)
        given = np.array(self.config.probe or 0.0)
        return np.where(given > 0, given, np.where(np.isfinite(span) & (span > 0), span / 10, 1.0))


def checked_vector(value: object, size: int, counted: str, name: str) -> Array:
    try:
        return np.array(broadcast(value, size, counted))
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())
