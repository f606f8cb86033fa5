"""Typed tables whose errors name the field."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from dapctl.errors import ConfigError, quoted, suggestion


class Section(BaseModel):
    """A table of settings. Unknown keys are errors, and text or true/false is never taken for a number."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    @classmethod
    def parse(cls, table: object, name: str = "") -> Self:
        """Validate `table`, which the user knows as `name`; raise ConfigError with every fault found."""
        try:
            return cls.model_validate(_plain(table))
        except ValidationError as error:
            raise ConfigError("\n".join(_describe(fault, name) for fault in error.errors())) from None

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, dict):
            for key in table:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {quoted(key)}; {suggestion(key, cls.model_fields)}")
        return table


def _plain(value: object) -> Any:
    """Arrays, tuples and mappings as TOML would give them. None stands for a key left out."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value.__fspath__() if hasattr(value, "__fspath__") else value


def _describe(fault: Mapping[str, Any], name: str) -> str:
    field = name + "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])
    if fault["type"] == "missing":
        text = "is required"
    elif fault["type"] == "value_error":
        text = str(fault["ctx"]["error"])
    elif fault["type"] in ("model_type", "dict_type"):
        text = f"expected a table, got {quoted(fault['input'])}"
    else:
        text = f"{fault['msg'].replace('Input should be', 'expected')}, got {quoted(fault['input'])}"
        if isinstance(fault["input"], str) and fault["type"] in ("int_type", "float_type", "bool_type"):
            text += "; write it without quotes"
    return f"{field.lstrip('.')}: {text}" if field else text
