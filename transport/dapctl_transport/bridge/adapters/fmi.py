"""FMI 2 and 3 co-simulation: a tick is one communication step."""

from contextlib import ExitStack, chdir, suppress
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import fmpy
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import fmi2Discard, fmi2Terminated
from fmpy.simulation import apply_start_values, settable_in_instantiated
from pydantic import Field

from dapctl.errors import ConfigError, quoted, suggestion
from dapctl_transport.bridge.adapter import Reading
from dapctl_transport.bridge.adapters.base import Device
from dapctl_transport.bridge.settings import AsList, BridgeSettings

_TYPES = {"Real": "float64", "Integer": "int32", "Float64": "float64", "Float32": "float32", "Int32": "int32"}


class FmiSettings(BridgeSettings):
    path: str
    x: Annotated[list[str], AsList]
    u: Annotated[list[str], AsList]
    start: dict[str, Any] = Field(default_factory=dict)


class Fmu(Device[FmiSettings]):
    Settings = FmiSettings
    simulated = True

    def check(self) -> None:
        settings = self.settings
        settings.check_counts(self.plant, "x", "u")
        self._step, self._path = self.step_size(), self.folder / settings.path
        try:
            self._description = description = fmpy.read_model_description(self._path)
        except Exception as error:  # FMPy raises plain Exception, and passes on those of zipfile and lxml.
            raise ConfigError(f"bridge.path: cannot read {quoted(settings.path)} as an FMU: {error}") from None
        if description.coSimulation is None or description.fmiVersion == "1.0":
            raise ConfigError(f"bridge.path: {quoted(settings.path)} is not a co-simulation FMU of FMI 2 or 3")
        self._fmi2 = description.fmiVersion == "2.0"
        variables = description.modelVariables
        numbers = [variable for variable in variables if variable.type in _TYPES and not variable.shape]
        self._x = _pick("x", settings.x, numbers, "a scalar number")
        self._u = _pick("u", settings.u, [v for v in numbers if v.causality == "input"], "a scalar input")
        self._start = _flat(settings.start)
        _pick("start", list(self._start), list(filter(settable_in_instantiated, variables)), "a settable variable")
        self.u_types = [_TYPES[variable.type] for variable in self._u]
        self._resources = ExitStack()

    def open(self) -> None:
        folder = self._resources.enter_context(TemporaryDirectory(prefix="dapctl-fmu-", ignore_cleanup_errors=True))
        self._origin = float(getattr(self._description.defaultExperiment, "startTime", None) or 0)
        self._steps: int | None = None
        self._failed = False
        try:
            with chdir("."):  # FMPy changes the working directory, and stays there if loading fails.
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
        return Reading(self._get(self._x), u_applied=self._get(self._u))

    def write(self, u: list[float]) -> None:
        for variable, value, name in zip(self._u, u, self.u_types, strict=True):
            setter = getattr(self._fmu, f"set{variable.type}")
            setter([variable.valueReference], [int(value) if "int" in name else value])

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

    def _get(self, variables: list[Any]) -> list[float]:
        return [float(getattr(self._fmu, f"get{v.type}")([v.valueReference])[0]) for v in variables]

    def _release(self) -> None:
        if not self._failed:  # After a fatal status the standard allows no call at all.
            with suppress(FMICallException):
                self._fmu.terminate()
            self._fmu.freeInstance()


def _pick(key: str, names: list[str], variables: list[Any], kind: str) -> list[Any]:
    known = {variable.name: variable for variable in variables}
    for name in names:
        if name not in known:
            raise ConfigError(f"bridge.{key}: {quoted(name)} is not {kind} of this FMU; {suggestion(name, known)}")
    return [known[name] for name in names]


def _flat(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads a name such as `tank.area` as a table in a table."""
    flat = {}
    for key, value in table.items():
        flat.update(_flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value})
    return flat
