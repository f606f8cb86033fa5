"""FMI 2 and 3 co-simulation: a tick is one communication step."""

from collections.abc import Collection, Iterable
from contextlib import ExitStack, suppress
from math import prod
from tempfile import TemporaryDirectory
from typing import Annotated, Any, NamedTuple

import fmpy
import numpy as np
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import fmi2Discard, fmi2Terminated
from fmpy.simulation import apply_start_values, settable_in_instantiated
from pydantic import Field

from dapctl.errors import ConfigError, quoted, suggestion
from dapctl_transport.bridge.adapter import Reading
from dapctl_transport.bridge.adapters.base import Device, working_in
from dapctl_transport.bridge.number_types import BIT, is_whole
from dapctl_transport.bridge.settings import SOURCES, AsList, SourceSettings, check_count

_TYPES = {"Real": "float64", "Integer": "int32", "Boolean": BIT, "Float32": "float32", "Float64": "float64"} | {
    f"{sign}Int{bits}": f"{sign.lower()}int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)
}


class FmiSettings(SourceSettings[str]):
    path: str
    u: Annotated[list[str], AsList]
    start: dict[str, Any] = Field(default_factory=dict)


class Element(NamedTuple):
    """One number of a variable. An array's are counted row by row."""

    variable: Any
    position: int


class Fmu(Device[FmiSettings]):
    Settings = FmiSettings
    simulated = True

    def check(self) -> None:
        settings = self.settings
        self._step, self._path = self.step_size(), self.folder / settings.path
        try:
            self._description = description = fmpy.read_model_description(self._path)
        except Exception as error:  # FMPy raises plain Exception, and passes on those of zipfile and lxml.
            raise ConfigError(f"bridge.path: cannot read {quoted(settings.path)} as an FMU: {error}") from None
        if description.coSimulation is None or description.fmiVersion == "1.0":
            raise ConfigError(f"bridge.path: {quoted(settings.path)} is not a co-simulation FMU of FMI 2 or 3")
        self._fmi2 = description.fmiVersion == "2.0"
        variables = description.modelVariables
        numbers = [variable for variable in variables if variable.type in _TYPES]
        self._sources = {key: self._elements(key, numbers, "a number") for key in SOURCES}
        self._u = self._elements("u", [v for v in numbers if v.causality == "input"], "an input")
        self._start = _flat(settings.start)
        settable = {variable.name for variable in variables if settable_in_instantiated(variable)}
        _check_names("start", self._start, settable, "a settable variable")
        self.u_types = [_TYPES[element.variable.type] for element in self._u]
        self._resources = ExitStack()

    def open(self) -> None:
        folder = self._resources.enter_context(TemporaryDirectory(prefix="dapctl-fmu-", ignore_cleanup_errors=True))
        self._origin = float(getattr(self._description.defaultExperiment, "startTime", None) or 0)
        self._steps: int | None = None
        self._failed = False
        try:
            with working_in(self.folder):  # FMPy changes the working directory, and stays there if loading fails.
                self._fmu = fmpy.instantiate_fmu(fmpy.extract(self._path, folder), self._description, "CoSimulation")
            self._initialise()
        except Exception as error:
            raise ConfigError(f"bridge.path: cannot start {quoted(self.settings.path)}: {error}") from None
        self._resources.callback(self._release)

    def read(self) -> Reading:
        if self._steps is not None:
            # A product rather than a running sum, whose rounding would drift.
            self._advance(self._origin + self._steps * self._step)
        self._steps = 0 if self._steps is None else self._steps + 1
        elements = [element for key in SOURCES for element in self._sources[key]] + self._u
        values = [float(self._get(variable)[position]) for variable, position in elements]
        return self.reading(values, len(self._sources["setpoint"]))

    def write(self, u: list[float]) -> None:
        for (variable, position), value, name in zip(self._u, u, self.u_types, strict=True):
            values = self._get(variable) if variable.shape else [0]  # An array can only be set whole.
            values[position] = int(value) if is_whole(name) else value
            getattr(self._fmu, f"set{variable.type}")([variable.valueReference], values)

    def close(self) -> None:
        self._resources.close()

    def _initialise(self) -> None:
        apply_start_values(self._fmu, self._description, self._start)
        if self._fmi2:
            self._fmu.setupExperiment(startTime=self._origin)
            self._fmu.enterInitializationMode()
        else:
            self._fmu.enterInitializationMode(startTime=self._origin)
        self._fmu.exitInitializationMode()

    def _advance(self, time: float) -> None:
        try:
            outcome = self._fmu.doStep(currentCommunicationPoint=time, communicationStepSize=self._step)
            ended = not self._fmi2 and outcome[1]
        except FMICallException as error:
            ended = self._fmi2 and error.status == fmi2Discard and self._fmu.getBooleanStatus(fmi2Terminated)
            if not ended:
                self._failed = True
                raise RuntimeError(f"at {time:g} s of the simulation, {error}") from None
        if ended:
            raise EOFError("the FMU has ended the simulation")

    def _elements(self, key: str, variables: list[Any], kind: str) -> list[Element]:
        """A name stands for a scalar, for all of an array, or for one element as in Modelica: `T[1,2]`."""
        known: dict[str, list[Element]] = {}
        names = getattr(self.settings, key)
        for variable in variables:
            known[variable.name] = [Element(variable, i) for i in range(prod(variable.shape or ()))]
            if variable.shape and any(name.startswith(f"{variable.name}[") for name in names):
                for element, index in zip(known[variable.name], np.ndindex(variable.shape), strict=True):
                    known[f"{variable.name}[{','.join(str(i + 1) for i in index)}]"] = [element]
        _check_names(key, names, known, kind)
        elements = [element for name in names for element in known[name]]
        check_count(key, len(elements), self.plant)
        return elements

    def _get(self, variable: Any) -> list[Any]:
        size = [prod(variable.shape)] if variable.shape else []
        return list(getattr(self._fmu, f"get{variable.type}")([variable.valueReference], *size))

    def _release(self) -> None:
        if not self._failed:  # After a fatal status the standard allows no call at all.
            with suppress(FMICallException):
                self._fmu.terminate()
            self._fmu.freeInstance()


def _check_names(key: str, names: Iterable[str], known: Collection[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise ConfigError(f"bridge.{key}: {quoted(name)} is not {kind} of this FMU; {suggestion(name, known)}")


def _flat(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads a name such as `tank.area` as a table in a table."""
    flat = {}
    for key, value in table.items():
        flat.update(_flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value})
    return flat
