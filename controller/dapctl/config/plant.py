"""[plant]: all that the controller is told about the equipment."""

import math
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import Field, PrivateAttr, ValidationInfo, field_validator, model_validator
from pydantic.functional_validators import ModelWrapValidatorHandler

from dapctl.arrays import Vector
from dapctl.config.section import Section
from dapctl.config.signals import MAX_LABEL, Signal, signals
from dapctl.errors import quoted
from dapctl.vectors import HUGE, is_number

MAX_STATES = 256
MAX_INPUTS = 64
MAX_DISTURBANCES = 64
MAX_DWELL = 256
MAX_LAGS = 64
MAX_REGRESSORS = 512
DEFAULT_RISK = 0.01

_Unbounded = list[Annotated[float, Field(allow_inf_nan=True)]]
_UNSET: Any = Field(default=None, validate_default=True)
_DEFAULTS = {
    "u_min": -math.inf,
    "u_max": math.inf,
    "u_rate": math.inf,
    "u_step": 0.0,
    "x_min": -math.inf,
    "x_max": math.inf,
    "setpoint": 0.0,
    "x_wrap": 0.0,
}


def broadcast(value: object, size: int, counted: str, *, unbounded: bool = False) -> Vector:
    """A list of `size` numbers, one for each of the `counted`. A scalar stands for equal entries."""
    entries: list[Any] = value if isinstance(value, list) else [value] * size
    if len(entries) != size:
        raise ValueError(f"has {len(entries)} entries; expected {size}, one for each of the {counted}, or one number")
    for entry in entries:
        if not is_number(entry) or not (abs(entry) <= HUGE or (unbounded and abs(entry) == math.inf)):
            raise ValueError(f"expected a {'' if unbounded else 'finite '}number, got {quoted(entry)}")
    return [float(entry) for entry in entries]


def _rows(value: object, count: int) -> list[list[Any]] | None:
    """`count` lists, or None if the value is not that. One flat list stands for equal ones."""
    if not isinstance(value, list):
        return None
    if not any(isinstance(row, list) for row in value):
        return [value] * count
    return value if len(value) == count and all(isinstance(row, list) for row in value) else None


class PlantConfig(Section):
    """Every vector is filled in: a missing limit is infinite, a missing gain is zero."""

    states: int = Field(ge=1, le=MAX_STATES)
    inputs: int = Field(ge=1, le=MAX_INPUTS)
    disturbances: int = Field(default=0, ge=0, le=MAX_DISTURBANCES)
    period: float | None = Field(default=None, gt=0)
    lags: int = Field(default=1, ge=1, le=MAX_LAGS)
    u_levels: list[Vector] = _UNSET
    u_dwell: list[Annotated[int, Field(ge=1, le=MAX_DWELL)]] = _UNSET
    u_min: _Unbounded = _UNSET
    u_max: _Unbounded = _UNSET
    u_rate: _Unbounded = _UNSET
    u_rest: Vector = _UNSET
    u_min_on: _Unbounded = _UNSET
    u_step: Vector = _UNSET
    x_min: _Unbounded = _UNSET
    x_max: _Unbounded = _UNSET
    x_floor: _Unbounded = _UNSET
    x_ceiling: _Unbounded = _UNSET
    risk: float = Field(default=DEFAULT_RISK, gt=0, le=0.5)
    x_valid: list[_Unbounded] = _UNSET
    x_wrap: Vector = _UNSET
    x_timeout: int = Field(default=100, ge=1)
    setpoint: Vector = _UNSET
    gain: list[Vector] = _UNSET
    effect: list[Vector] = _UNSET
    x_names: list[str] = _UNSET
    u_names: list[str] = _UNSET
    d_names: list[str] = _UNSET

    _notices: list[str] = PrivateAttr(default=[])

    def notices(self, setpoint: Vector) -> list[str]:
        """What was accepted, but cannot be done as it is written, while this setpoint is in force."""
        return [*self._notices, *self.unreachable(setpoint).values()]

    def unreachable(self, setpoint: Vector) -> dict[int, str]:
        """The entries of a setpoint that lie where the guard would trip, each with a warning."""
        ranges = enumerate(zip(self.x_signals, setpoint, self.x_min, self.x_max, strict=True))
        return {
            i: f"the setpoint of {signal.name} is {signal.amount(value)}, beyond {'x_min' if value < low else 'x_max'}"
            f"; the controller stays inside {signal.amount(low if value < low else high)}"
            for i, (signal, value, low, high) in ranges
            if not low <= value <= high
        }

    @cached_property
    def has_gain(self) -> bool:
        return any(map(any, self.gain))

    @property
    def switched_levels(self) -> list[Vector]:
        """Those between which `u_dwell` counts each input's switches: its `u_levels`, or off and on, or none."""
        ends = zip(self.u_levels, self.u_min, self.u_min_on, strict=True)
        return [levels or [low, on] * (on != low) for levels, low, on in ends]

    @cached_property
    def x_signals(self) -> tuple[Signal, ...]:
        return signals("x", self.x_names)

    @cached_property
    def u_signals(self) -> tuple[Signal, ...]:
        return signals("u", self.u_names)

    @cached_property
    def d_signals(self) -> tuple[Signal, ...]:
        return signals("d", self.d_names)

    @field_validator("x_names", "u_names", "d_names", mode="before")
    @classmethod
    def _fill_names(cls, value: object, info: ValidationInfo) -> list[str]:
        counted = {"x": "states", "u": "inputs", "d": "disturbances"}[str(info.field_name)[0]]
        if counted not in info.data:
            return []
        count = info.data[counted]
        names: list[Any] = [""] * count if value is None else value if isinstance(value, list) else [value]
        if len(names) != count:
            raise ValueError(f"has {len(names)} entries; expected {count}, one for each of the {counted}")
        for name in names:
            if not isinstance(name, str) or len(name) > MAX_LABEL:
                raise ValueError(f"expected text of at most {MAX_LABEL} characters, got {quoted(name)}")
            if name and names.count(name) > 1:
                raise ValueError(f"holds {quoted(name)} twice; expected a different name for each signal")
        return names

    @field_validator(*_DEFAULTS, mode="before")
    @classmethod
    def _fill_vector(cls, value: object, info: ValidationInfo) -> Vector:
        name = str(info.field_name)
        counted = "inputs" if name.startswith("u_") else "states"
        if counted not in info.data:
            return []
        value = _DEFAULTS[name] if value is None else value
        vector = broadcast(value, info.data[counted], counted, unbounded=_DEFAULTS[name] != 0)
        if name in ("u_min", "u_max") and "u_levels" in info.data:
            end = 0 if name == "u_min" else -1
            pairs = zip(vector, info.data["u_levels"], strict=True)
            return [levels[end] if levels and math.isinf(limit) else limit for limit, levels in pairs]
        return vector

    @field_validator("u_levels", mode="before")
    @classmethod
    def _fill_levels(cls, value: object, info: ValidationInfo) -> list[Vector]:
        if "inputs" not in info.data:
            return []
        rows = _rows([] if value is None else value, info.data["inputs"])
        if rows is None:
            raise ValueError(f"expected a list of levels for each of the {info.data['inputs']} inputs; [] for none")
        levels = [sorted(set(broadcast(row, len(row), "levels"))) for row in rows]
        if any(len(row) == 1 for row in levels):
            raise ValueError("an input has just one level; expected at least two, or [] if it is continuous")
        return levels

    @field_validator("u_dwell", mode="before")
    @classmethod
    def _fill_dwell(cls, value: object, info: ValidationInfo) -> object:
        if "inputs" not in info.data:
            return []
        entries = value if isinstance(value, list) else [1 if value is None else value] * info.data["inputs"]
        broadcast(entries, info.data["inputs"], "inputs")
        return entries

    @field_validator("x_floor", "x_ceiling", mode="before")
    @classmethod
    def _fill_output_limit(cls, value: object, info: ValidationInfo) -> Vector:
        guard = "x_min" if info.field_name == "x_floor" else "x_max"
        if not {"states", guard} <= info.data.keys():
            return []
        limits = broadcast(info.data[guard] if value is None else value, info.data["states"], "states", unbounded=True)
        return list(map(max if guard == "x_min" else min, limits, info.data[guard]))

    @field_validator("x_valid", mode="before")
    @classmethod
    def _fill_valid(cls, value: object, info: ValidationInfo) -> list[Vector]:
        if "states" not in info.data:
            return []
        states = info.data["states"]
        rows = _rows([-math.inf, math.inf] if value is None else value, states)
        if rows is None or any(len(row) != 2 for row in rows):
            raise ValueError(f"expected [lowest, highest] for each of the {states} states, or one such pair for all")
        ranges = [broadcast(row, 2, "ends", unbounded=True) for row in rows]
        for low, high in ranges:
            if not low < high:
                raise ValueError(f"holds [{low:g}, {high:g}]; expected the lowest valid reading first")
        return ranges

    @field_validator("u_rest", mode="before")
    @classmethod
    def _fill_rest(cls, value: object, info: ValidationInfo) -> Vector:
        if not {"inputs", "u_min", "u_max"} <= info.data.keys():
            return []
        rest = broadcast(0.0 if value is None else value, info.data["inputs"], "inputs")
        limits = zip(rest, info.data["u_min"], info.data["u_max"], strict=True)
        return [min(max(u, low, -HUGE), high, HUGE) for u, low, high in limits]

    @field_validator("u_min_on", mode="before")
    @classmethod
    def _fill_min_on(cls, value: object, info: ValidationInfo) -> Vector:
        if not {"inputs", "u_min"} <= info.data.keys():
            return []
        return broadcast(info.data["u_min"] if value is None else value, info.data["inputs"], "inputs", unbounded=True)

    @field_validator("gain", mode="before")
    @classmethod
    def _fill_gain(cls, value: object, info: ValidationInfo) -> list[Vector]:
        if not {"states", "inputs"} <= info.data.keys():
            return []
        states, inputs = info.data["states"], info.data["inputs"]
        if value is None:
            return [[0.0] * states for _ in range(inputs)]
        rows = value if isinstance(value, list) else [value]
        if inputs == 1 and not any(isinstance(row, list) for row in rows):
            rows = [rows]
        elif states == 1:
            rows = [row if isinstance(row, list) else [row] for row in rows]
        if len(rows) != inputs or any(not isinstance(row, list) or len(row) != states for row in rows):
            raise ValueError(f"expected {inputs} rows (one for each input) of {states} numbers (one for each state)")
        return [broadcast(row, states, "states") for row in rows]

    @field_validator("effect", mode="before")
    @classmethod
    def _fill_effect(cls, value: object, info: ValidationInfo) -> list[Vector]:
        if not {"states", "inputs"} <= info.data.keys():
            return []
        states, inputs = info.data["states"], info.data["inputs"]
        rows = value if isinstance(value, list) else [0 if value is None else value] * states
        if states == 1 and not any(isinstance(row, list) for row in rows):
            rows = [rows] if isinstance(value, list) else rows
        if len(rows) != states:
            raise ValueError(f"expected {states} rows (one for each state) of {inputs} signs (one for each input)")
        signs = [broadcast(row, inputs, "inputs") for row in rows]
        if wrong := [sign for row in signs for sign in row if sign not in (-1, 0, 1)]:
            raise ValueError(f"holds {wrong[0]:g}; expected 1 if more input ends in more output, -1 if in less, or 0")
        return signs

    @model_validator(mode="wrap")
    @classmethod
    def _note_moved_rest(cls, table: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        plant = handler(table)
        if isinstance(table, dict) and "u_rest" in table:
            written = broadcast(table["u_rest"], plant.inputs, "inputs")
            plant._notices = [
                f"u_rest of {signal.name} is {signal.amount(rest)}, beyond its limit; {signal.amount(used)} is used"
                for signal, rest, used in zip(plant.u_signals, written, plant.u_rest, strict=True)
                if rest != used
            ]
        return plant

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        for lower, upper in ("u_min", "u_max"), ("x_min", "x_max"), ("x_floor", "x_ceiling"):
            for i, (low, high) in enumerate(zip(getattr(self, lower), getattr(self, upper), strict=True)):
                if low > high or low == math.inf or high == -math.inf:
                    raise ValueError(f"{lower}[{i}] is {low:g}; expected it below {upper}[{i}], {high:g}")
        for j, levels in enumerate(self.u_levels):
            if levels and (levels[0] < self.u_min[j] or levels[-1] > self.u_max[j]):
                raise ValueError(f"u_levels[{j}] reaches beyond u_min[{j}] or u_max[{j}]; expected it within them")
            if levels and math.isfinite(self.u_rate[j]):
                raise ValueError(f"u_rate[{j}] cannot hold for an input with u_levels; make it inf, and set u_dwell")
            if levels and (self.u_step[j] or self.u_min_on[j] != self.u_min[j]):
                raise ValueError(f"input {j} has u_levels, so u_step and u_min_on cannot hold; make them 0 and u_min")
        for j, (low, on, high) in enumerate(zip(self.u_min, self.u_min_on, self.u_max, strict=True)):
            if on != low and not -math.inf < low < on <= high:
                raise ValueError(
                    f"u_min_on[{j}] is {on:g}; expected it from u_min[{j}] to u_max[{j}], and a u_min to be off at"
                )
            if not 0 <= self.u_step[j] <= min(self.u_rate[j], high - low) and self.u_rate[j] > 0:
                raise ValueError(
                    f"u_step[{j}] is {self.u_step[j]:g}; expected it from 0 to u_rate[{j}] and the input's range"
                )
        if max(self.u_dwell) > 1 and not any(self.switched_levels):
            raise ValueError(
                "u_dwell holds only for inputs with u_levels or u_min_on, and none has any; set u_levels too"
            )
        if min(self.x_wrap) < 0:
            raise ValueError(f"x_wrap holds {min(self.x_wrap):g}; expected a span such as 360, or 0 for none")
        if min(self.u_rate) <= 0:
            raise ValueError(f"u_rate holds {min(self.u_rate):g}; expected numbers above 0")
        if (size := self.lags * (self.states + self.inputs + self.disturbances)) > MAX_REGRESSORS:
            raise ValueError(f"lags × (states + inputs) is {size}; expected at most {MAX_REGRESSORS}")
        return self
