"""A process scenario: x = rest + G(s) (u − u_rest + load) + H(s) (d − d_rest), seen through sensors."""

from dataclasses import dataclass
from typing import Any, Self

from pydantic import Field

from dapctl.arrays import Array
from dapctl.config import Config
from dapctl.config.section import Section
from dapctl.errors import ConfigError
from dapctl_sim.plants.base import BaseScenario, ScenarioTable, checked_vector, spectral_radius
from dapctl_sim.plants.costs import checked_laws
from dapctl_sim.plants.process.instruments import Actuators, ActuatorsTable, Sensors, SensorsTable
from dapctl_sim.plants.process.steps import Steps, StepsTable
from dapctl_sim.plants.process.transfer import Sampled, Transfer

LONGEST_SCHEDULE = 512

TransferMatrix = list[list[Transfer | None]]
"""A row for each output. None stands for no effect."""


class Ahead(Section):
    """How many rows of each schedule the controller is given at each tick; 0 for none."""

    setpoint: int = Field(default=0, ge=0, le=LONGEST_SCHEDULE)
    d: int = Field(default=0, ge=0, le=LONGEST_SCHEDULE)


class Change(Section):
    """From tick `at` on, the inputs and their loads have `gain` times the effect."""

    at: int = Field(ge=0)
    gain: float


class _DisturbancesTable(StepsTable):
    transfer: TransferMatrix = Field(min_length=1)
    rest: Any = 0.0


class _ProcessTable(ScenarioTable):
    transfer: TransferMatrix
    rest: Any = None
    sensors: SensorsTable = SensorsTable()
    actuators: ActuatorsTable = ActuatorsTable()
    setpoints: StepsTable | None = None
    load: Any = 0.0
    loads: StepsTable | None = None
    disturbances: _DisturbancesTable | None = None
    ahead: Ahead = Ahead()
    change: Change | None = None


@dataclass(frozen=True)
class ProcessScenario(BaseScenario):
    dt: float
    transfer: TransferMatrix
    """A column for each input, and then one for each disturbance."""
    sampled: Sampled
    rest: Array
    sensors: Sensors
    actuators: Actuators
    setpoints: Steps
    load: Array
    loads: Steps
    d_rest: Array
    disturbances: Steps
    measured: bool
    """Whether the controller is given the disturbances as `d`."""
    ahead: Ahead
    change: Change | None

    @classmethod
    def parse(cls, table: object) -> Self:
        checked = _ProcessTable.parse(table)
        config = Config.parse(checked.config, "config")
        try:
            return cls._built(checked, config)
        except ValueError as error:
            raise ConfigError(str(error)) from None

    @classmethod
    def _built(cls, checked: _ProcessTable, config: Config) -> Self:
        plant, disturbances = config.plant, checked.disturbances
        dx, du, dd = plant.states, plant.inputs, len(disturbances.transfer[0]) if disturbances else 0
        if checked.version < 2:
            raise ValueError("version: is 1, but a plant given by its transfer functions needs version 2")
        if checked.change and checked.version < 3:
            raise ValueError(f"version: is {checked.version}, but a plant with a change needs version 3")
        transfer = _checked_matrix(checked.transfer, dx, du, "transfer")
        if disturbances:
            beside = _checked_matrix(disturbances.transfer, dx, dd, "disturbances.transfer")
            transfer = [own + more for own, more in zip(transfer, beside, strict=True)]
        told = checked.config["plant"].get("disturbances", 0)
        if told not in (0, dd):
            raise ValueError(f"config.plant.disturbances: is {told}, but the scenario has {dd}; expected that, or 0")
        if checked.ahead.d and not told:
            raise ValueError("ahead.d: only measured disturbances can be announced; set config.plant.disturbances")
        dt = checked.dt or plant.period or 1.0
        return cls(
            name=checked.name,
            noise=checked.noise_for(dx),
            laws=checked_laws(checked.cost, dx, du),
            config=config,
            table=checked.model_dump(exclude_unset=True),
            dt=dt,
            transfer=transfer,
            sampled=Sampled.of(transfer, dt),
            rest=checked_vector(plant.setpoint if checked.rest is None else checked.rest, dx, "states", "rest"),
            sensors=Sensors.checked(checked.sensors, plant),
            actuators=Actuators.checked(checked.actuators, plant),
            setpoints=Steps.checked(checked.setpoints, dx, "states", "setpoints"),
            load=checked_vector(checked.load, du, "inputs", "load"),
            loads=Steps.checked(checked.loads, du, "inputs", "loads"),
            d_rest=checked_vector(disturbances.rest if disturbances else 0, dd, "disturbances", "disturbances.rest"),
            disturbances=Steps.checked(disturbances, dd, "disturbances", "disturbances"),
            measured=bool(told),
            ahead=checked.ahead,
            change=checked.change,
        )

    @property
    def version(self) -> int:
        return 3 if self.change else 2

    @property
    def growth(self) -> float:
        return spectral_radius(self.sampled.A)


def _checked_matrix(rows: TransferMatrix, height: int, width: int, name: str) -> TransferMatrix:
    if len(rows) != height:
        raise ValueError(f"{name}: has {len(rows)} rows; expected {height}, one for each of config.plant.states")
    for index, row in enumerate(rows):
        if len(row) != width:
            raise ValueError(f"{name}[{index}]: has {len(row)} entries; expected {width}, with null for no effect")
    if not any(entry and entry.gain for row in rows for entry in row):
        raise ValueError(f"{name}: moves no output; expected at least one gain that is not 0")
    return rows
