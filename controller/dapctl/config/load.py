"""The whole configuration, from a mapping or a TOML file."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from dapctl.arrays import Vector
from dapctl.config.learning import LearningConfig
from dapctl.config.plant import DEFAULT_RISK, PlantConfig, broadcast
from dapctl.config.section import Section
from dapctl.config.service import ServiceConfig
from dapctl.config.signals import printable
from dapctl.costs import Cost, checked_cost
from dapctl.errors import ConfigError, quoted, suggestion
from dapctl.text import decode_text, is_guessed

CONFIG_VERSION = 1
MAX_NAME = 64

_HINTS = {
    r"\\": "write a Windows path in 'single quotes'",
    "[\u00a0\u202f\u200b]": "the line holds a no-break or invisible space; type it again",
    "[‘’“”]": 'the line holds curly quotes; use "straight" ones',
    r"=\s*-?\d+,\d": "write a decimal point, not a comma",
}
_UNSURE = re.compile(r"(?!°|µ[a-zA-Z]|(?<=[ms])[²³])[^\x00-\x7f]")
"""A character that may stand for another in another code page. Those of common units are beyond doubt."""


class Config(Section):
    version: int = Field(default=CONFIG_VERSION, ge=1)
    name: str | None = None
    plant: PlantConfig
    cost: list[Any] | None = None
    learning: LearningConfig = LearningConfig()
    service: ServiceConfig = ServiceConfig()
    bridge: dict[str, Any] | None = None
    """Checked by the bridge, as its keys depend on the adapter."""

    _file: Path | None = PrivateAttr(default=None)
    _notices: list[str] = PrivateAttr(default=[])

    def notices(self, setpoint: Vector) -> list[str]:
        """What was accepted, but may not do what was meant, while this setpoint is in force."""
        return self._notices + self.plant.notices(setpoint)

    @property
    def file(self) -> Path | None:
        """The one that it was read from."""
        return self._file

    @cached_property
    def first_cost(self) -> Cost | None:
        """The cost until one is observed."""
        return checked_cost(self.cost, self.plant.states, self.plant.inputs) if self.cost else None

    @cached_property
    def probe(self) -> Vector | None:
        if self.learning.probe is None:
            return None
        try:
            sizes = broadcast(self.learning.probe, self.plant.inputs, "inputs")
        except ValueError as error:
            raise ValueError(f"learning.probe: {error}") from None
        if min(sizes) < 0:
            raise ValueError(f"learning.probe: expected sizes of 0 or more, got {min(sizes):g}")
        return sizes

    @cached_property
    def varies_with(self) -> int | None:
        """The place of that signal in (x, u, d)."""
        if (wanted := self.learning.varies_with) is None:
            return None
        signals = self.plant.x_signals + self.plant.u_signals + self.plant.d_signals
        places = [k for k, one in enumerate(signals) if wanted.strip() in (one.symbol, one.label, one.name)]
        if len(places) > 1:
            symbols = " and ".join(signals[k].symbol for k in places)
            raise ValueError(f"learning.varies_with: {quoted(wanted)} is the name of {symbols}; write one of those")
        if not places:
            hint = suggestion(wanted, [one.name for one in signals])
            raise ValueError(f"learning.varies_with: no signal is called {quoted(wanted)}; {hint}")
        return places[0]

    @field_validator("version")
    @classmethod
    def _refuse_later_versions(cls, version: int) -> int:
        if version > CONFIG_VERSION:
            raise ValueError(f"is {version}, but this dapctl reads up to {CONFIG_VERSION}; upgrade dapctl")
        return version

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str) -> str:
        plain = re.sub("[\u200c\u200d]", "", name)  # Some scripts need these joiners.
        if not plain or len(name) > MAX_NAME or not plain.isprintable() or name != name.strip():
            raise ValueError(f"is {quoted(name)}; expected 1 to {MAX_NAME} printable characters, and no outer blank")
        return name

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        _ = self.first_cost, self.probe, self.varies_with
        if self.learning.profile == "paper" and self.plant.lags > 1:
            raise ValueError("plant.lags: the paper profile sees the whole state; expected 1, or profile 'practical'")
        for key, verb in ("max_sensitivity", "keep"), ("varies_with", "use"):
            if self.learning.profile == "paper" and getattr(self.learning, key):
                raise ValueError(
                    f"learning.{key}: the paper profile cannot {verb} it; leave it out, or use 'practical'"
                )
        plant = self.plant
        predictive = {
            "disturbances": plant.disturbances > 0,
            "x_floor": plant.x_floor != plant.x_min,
            "x_ceiling": plant.x_ceiling != plant.x_max,
            "u_levels": any(plant.u_levels),
            "u_min_on": plant.u_min_on != plant.u_min,
            "u_step": any(plant.u_step),
            "risk": plant.risk != DEFAULT_RISK,
            "effect": any(map(any, plant.effect)),
        }
        if self.learning.profile == "paper" and (keys := [key for key, used in predictive.items() if used]):
            raise ValueError(f"plant.{keys[0]}: the paper profile cannot use it; leave it out, or use 'practical'")
        return self


def load_config(source: Config | Mapping[str, Any] | str | os.PathLike[str]) -> Config:
    """Check a mapping, or read and check a TOML file. Raises ConfigError."""
    if isinstance(source, Config):
        return source
    if not isinstance(source, str | os.PathLike):
        return Config.parse(source)
    path, data = Path(source), b""
    try:
        data = path.read_bytes()
        config = Config.parse(tables := _toml(decode_text(data)))
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError as error:
        advice = "\nThe file is not UTF-8, which may be the cause; save it as that." * is_guessed(data)
        raise ConfigError(f"{path}: {error}{advice}") from None
    if is_guessed(data) and (unsure := next(_unsure(tables, ""), None)):
        guess = f"{printable(path.name)} is not UTF-8, so it was read as Windows-1252"
        config._notices = [f"{guess}, which may have garbled {unsure}; save it as UTF-8"]
    config._file = path.absolute()
    return config.model_copy(update={"service": config.service.beside(config._file.parent)})


def _unsure(value: object, key: str) -> Iterator[str]:
    """The keys whose text depends on the code page, with that text. In [bridge] it may be a password."""
    if isinstance(value, dict):
        for name, entry in value.items():
            yield from _unsure(entry, f"{key}.{printable(name)}".lstrip("."))
    elif isinstance(value, list):
        for entry in value:
            yield from _unsure(entry, key)
    elif isinstance(value, str) and _UNSURE.search(value):
        yield key if key.startswith("bridge.") else f"{key} ({quoted(value)})"


def _toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("not valid TOML: it is nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1 if number else -1].partition("#")[0]
        hint = next((f"; {advice}" for pattern, advice in _HINTS.items() if re.search(pattern, line)), "")
        raise ValueError(f"not valid TOML: {error}{hint}") from None
