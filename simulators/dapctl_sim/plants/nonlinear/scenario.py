"""Process scenarios whose plant is not linear."""

import math
from dataclasses import dataclass
from typing import Self

from pydantic import model_validator

from dapctl.arrays import Tree
from dapctl.config import Config
from dapctl.errors import ConfigError, quoted, suggestion
from dapctl_sim.plants.base import ScenarioTable
from dapctl_sim.plants.nonlinear.dynamics import Dynamics
from dapctl_sim.plants.nonlinear.equations import PHYSICS
from dapctl_sim.plants.nonlinear.physics import Integrated
from dapctl_sim.plants.process.instruments import ActuatorsTable, SensorsTable
from dapctl_sim.plants.process.scenario import Ahead, ProcessScenario
from dapctl_sim.plants.process.steps import Steps, StepsTable


@dataclass(frozen=True)
class NonlinearScenario(ProcessScenario):
    """`dynamics` is the plant. `transfer` only sketches it near its rest, and a fixed PID's search starts from that."""

    dynamics: Dynamics


class _DisturbanceTable(StepsTable):
    rest: float


class _PhysicalTable(ScenarioTable):
    physics: str
    sensors: SensorsTable = SensorsTable()
    actuators: ActuatorsTable = ActuatorsTable()
    setpoints: StepsTable | None = None
    loads: StepsTable | None = None
    disturbances: _DisturbanceTable | None = None
    ahead: Ahead = Ahead()

    @model_validator(mode="after")
    def _suit_the_physics(self) -> Self:
        if self.version < 4:
            raise ValueError(f"version: is {self.version}, but a plant given by its physics needs version 4")
        if self.physics not in PHYSICS:
            raise ValueError(f"physics: is {quoted(self.physics)}; {suggestion(self.physics, PHYSICS)}")
        physics = PHYSICS[self.physics]
        if self.dt not in (None, physics.dt):
            raise ValueError(f"dt: is {self.dt:g}, but {self.physics} is integrated in ticks of {physics.dt:g} s")
        if bool(self.disturbances) != bool(physics.d_span):
            raise ValueError(
                f"disturbances: {self.physics} has {'one, so give its steps' if physics.d_span else 'none'}"
            )
        return self


@dataclass(frozen=True)
class PhysicalScenario(NonlinearScenario):
    """One whose key `physics` names its equations. It starts in the steady state of the configured setpoint."""

    dynamics: Integrated

    @classmethod
    def parse(cls, table: object) -> Self:
        checked = _PhysicalTable.parse(table)
        physics, plant = PHYSICS[checked.physics], Config.parse(checked.config, "config").plant
        if (plant.states, plant.inputs) != (1, 1):
            raise ConfigError(f"config.plant: {checked.physics} has one output and one input; expected 1 for both")
        if not all(map(math.isfinite, (*plant.u_min, *plant.u_max))):
            raise ConfigError(f"config.plant: {checked.physics} needs both u_min and u_max")
        _require_within(physics.span, "config.plant.setpoint", plant.setpoint[0])
        written = checked.model_dump(exclude_unset=True)
        dynamics = Integrated(physics, plant.setpoint[0], checked.disturbances.rest if checked.disturbances else 0.0)
        sketch: Tree = {key: value for key, value in written.items() if key != "physics"}
        if physics.d_span:
            _require_within(physics.d_span, "disturbances.rest", dynamics.d)
            sketch["disturbances"] = sketch["disturbances"] | {"transfer": [[dynamics.step_test(of_d=True)]]}
        linear = ProcessScenario.parse(sketch | {"dt": physics.dt, "transfer": [[dynamics.step_test()]]})
        _require_within(physics.span, "setpoints", *_extremes(linear.setpoints, dynamics.y))
        if physics.d_span:
            _require_within(physics.d_span, "disturbances", *_extremes(linear.disturbances, dynamics.d))
        return cls(**vars(linear) | {"table": written}, dynamics=dynamics)

    @property
    def version(self) -> int:
        return 4


def _extremes(steps: Steps, rest: float) -> tuple[float, float]:
    return rest + (steps.levels - steps.size).min(), rest + (steps.levels + steps.size).max()


def _require_within(span: tuple[float, float], name: str, *values: float) -> None:
    for value in values:
        if not span[0] < value < span[1]:
            raise ConfigError(f"{name}: reaches {value:g}, but the equations hold between {span[0]:g} and {span[1]:g}")
