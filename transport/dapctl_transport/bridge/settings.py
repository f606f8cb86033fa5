"""[bridge]: the keys that every adapter has."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from dapctl.arrays import Vector
from dapctl.config.plant import PlantConfig, broadcast
from dapctl.config.section import Section
from dapctl.errors import ConfigError

AsList = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
"""Lets a single value stand for a list of one."""

Clock = Literal["bridge", "device"]


class BridgeSettings(Section):
    adapter: str
    clock: Clock | None = None
    """None leaves the choice to the adapter."""
    x_scale: Any = 1.0
    x_offset: Any = 0.0
    u_scale: Any = 1.0
    u_offset: Any = 0.0
    u_stop: Any = None
    deadline: float | None = Field(default=None, gt=0, le=86_400)
    stale_after: Annotated[float, Field(gt=0, allow_inf_nan=True)] | None = None
    wait: Annotated[float, Field(ge=0, allow_inf_nan=True)] = 5.0
    ticks: int | None = Field(default=None, ge=1)

    def vector(self, key: str, plant: PlantConfig) -> Vector:
        """The value of `key`, with an entry for each state or for each input."""
        try:
            return broadcast(getattr(self, key), *_signals(key, plant))
        except ValueError as error:
            raise ConfigError(f"bridge.{key}: {error}") from None

    def check_counts(self, plant: PlantConfig, *keys: str) -> None:
        """Each of these lists must name one source for each state or for each input."""
        for key in keys:
            size, counted = _signals(key, plant)
            if (found := len(getattr(self, key))) != size:
                raise ConfigError(f"bridge.{key}: has {found} entries; expected {size}, one for each of the {counted}")


class CustomSettings(BridgeSettings):
    options: dict[str, Any] = Field(default_factory=dict)
    """A table of its own, so that a later release's keys cannot collide with a user's."""


def _signals(key: str, plant: PlantConfig) -> tuple[int, str]:
    return (plant.states, "states") if key.startswith("x") else (plant.inputs, "inputs")


class Scale:
    """plant value = offset + scale × device value, for the signal "x" or "u"."""

    def __init__(self, signal: str, settings: BridgeSettings, plant: PlantConfig) -> None:
        self.factors = settings.vector(f"{signal}_scale", plant)
        self._offsets = settings.vector(f"{signal}_offset", plant)
        if 0 in self.factors:
            raise ConfigError(f"bridge.{signal}_scale: holds 0; expected numbers other than 0")

    def to_plant(self, raw: Vector) -> Vector:
        return [offset + factor * v for v, factor, offset in zip(raw, self.factors, self._offsets, strict=True)]

    def to_device(self, values: Vector) -> Vector:
        return [(v - offset) / factor for v, factor, offset in zip(values, self.factors, self._offsets, strict=True)]
