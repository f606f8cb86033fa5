"""A scenario: a plant x[t+1] = A x[t] + B u[t] + load + noise, its cost, and what the controller is told."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from dapctl.arrays import Array, Tree
from dapctl.config import Config
from dapctl.config.plant import broadcast
from dapctl.config.section import Section
from dapctl.errors import ConfigError
from dapctl_sim.plants.costs import TermLaw, checked_laws
from dapctl_sim.plants.noise import Noise

SCENARIO_VERSION = 1

_Matrix = list[list[float]]


@dataclass(frozen=True)
class Policy:
    """u = K (x, previous u) + offset."""

    K: Array
    offset: Array

    @classmethod
    def of_state(cls, K: Array, offset: Array) -> Self:
        return cls(np.hstack([K, np.zeros((len(K), len(K)))]), offset)

    def __call__(self, t: int, x: Array, previous: Array) -> Array:
        return np.concatenate((x, previous), axis=-1) @ self.K.T + self.offset


@dataclass(frozen=True)
class Reference:
    """The policy of someone who knows the model."""

    policy: Policy
    mean_cost: float


class _ReferenceTable(Section):
    K: _Matrix
    offset: Any = 0.0
    mean_cost: float


class _ScenarioTable(Section):
    version: int = Field(default=SCENARIO_VERSION, ge=1)
    name: str = "scenario"
    description: str = ""
    source: str = ""
    license: str = ""
    notes: str = ""
    dt: float | None = Field(default=None, gt=0)
    A: _Matrix
    B: _Matrix
    noise_cov: _Matrix
    noise: Noise = Noise()
    load: Any = 0.0
    start: Any = 0.0
    config: dict[str, Any]
    cost: list[Any]
    reference: _ReferenceTable | None = None

    @model_validator(mode="before")
    @classmethod
    def _refuse_later_versions(cls, table: Any) -> Any:
        version = table.get("version") if isinstance(table, dict) else None
        if isinstance(version, int) and version > SCENARIO_VERSION:
            raise ValueError(f"version: is {version}, but this dapctl reads up to {SCENARIO_VERSION}; upgrade dapctl")
        return table


@dataclass(frozen=True)
class Scenario:
    name: str
    A: Array
    B: Array
    noise_cov: Array
    noise: Noise
    load: Array
    start: Array
    laws: tuple[TermLaw, ...]
    config: Config
    """All that the controller is told. `table["config"]` is the same, as it was written."""
    reference: Reference | None
    table: Tree

    @classmethod
    def parse(cls, table: object) -> Self:
        """From the mapping of a scenario file. Raises ConfigError."""
        checked = _ScenarioTable.parse(table)
        config = Config.parse(checked.config, "config")
        dx, du = config.plant.states, config.plant.inputs
        try:
            if checked.noise.amplitude is not None:
                _vector(checked.noise.amplitude, dx, "states", "noise.amplitude")
            return cls(
                name=checked.name,
                A=_matrix(checked.A, dx, dx, "A", "states × states"),
                B=_matrix(checked.B, dx, du, "B", "states × inputs"),
                noise_cov=_covariance(_matrix(checked.noise_cov, dx, dx, "noise_cov", "states × states")),
                noise=checked.noise,
                load=_vector(checked.load, dx, "states", "load"),
                start=_vector(checked.start, dx, "states", "start"),
                laws=checked_laws(checked.cost, dx, du),
                config=config,
                reference=_reference(checked.reference, dx, du) if checked.reference else None,
                table=checked.model_dump(exclude_unset=True),
            )
        except ValueError as error:
            raise ConfigError(str(error)) from None

    def but(self, plant: Tree | None = None, **fields: Any) -> Self:
        """A scenario with other top-level `fields` or keys of `config.plant`, and so without the old reference."""
        return self.parse(self.table | {"config": self.told(plant=plant or {}), "reference": None} | fields)

    def told(self, **tables: Tree) -> Tree:
        """The controller's configuration as a mapping, with these keys added to its tables."""
        config: Tree = self.table["config"]
        return config | {name: config.get(name, {}) | keys for name, keys in tables.items()}

    @property
    def base_policy(self) -> Policy:
        """What the plant does without a learner."""
        plant = self.config.plant
        gain = np.array(plant.gain)
        return Policy.of_state(gain, plant.u_rest - gain @ plant.setpoint)

    @property
    def probe(self) -> Array:
        """A modest move of each input: the configured probe, else a tenth of the range, else 1."""
        span = np.subtract(self.config.plant.u_max, self.config.plant.u_min)
        given = np.array(self.config.probe or 0.0)
        return np.where(given > 0, given, np.where(np.isfinite(span) & (span > 0), span / 10, 1.0))


def _matrix(rows: _Matrix, height: int, width: int, name: str, shape: str) -> Array:
    expected = f"expected {height} × {width} ({shape} of config.plant)"
    if len(rows) != height:
        raise ValueError(f"{name}: has {len(rows)} rows; {expected}")
    for index, row in enumerate(rows):
        if len(row) != width:
            raise ValueError(f"{name}[{index}]: has {len(row)} entries; {expected}")
    return np.array(rows)


def _vector(value: object, size: int, counted: str, name: str) -> Array:
    try:
        return np.array(broadcast(value, size, counted))
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _covariance(matrix: Array) -> Array:
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    correlation = matrix / scale / scale[:, None]
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-6):
        raise ValueError("noise_cov: expected a symmetric matrix")
    if np.linalg.eigvalsh(correlation)[0] < -1e-6 * len(matrix):
        raise ValueError("noise_cov: expected a positive semidefinite matrix, as every covariance is")
    return matrix


def _reference(table: _ReferenceTable, dx: int, du: int) -> Reference:
    K = _matrix(table.K, du, dx, "reference.K", "inputs × states")
    return Reference(Policy.of_state(K, _vector(table.offset, du, "inputs", "reference.offset")), table.mean_cost)
