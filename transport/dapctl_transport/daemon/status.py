"""The fields of the status that follow from an engine and its configuration."""

import math
import os
import zlib
from importlib.metadata import version
from typing import Any

from dapctl import codec
from dapctl.arrays import Tree
from dapctl.config import Config
from dapctl.loop.engine import Engine
from dapctl_transport import protocol

_RELEASE = version("dapctl")


def constant_fields(config: Config) -> Tree:
    """Those that only a reload changes."""
    table = _finite(config.plant.model_dump())
    return {
        "name": config.name,
        "protocol": protocol.VERSION,
        "version": _RELEASE,
        "pid": os.getpid(),
        "lockstep": config.service.lockstep,
        "budget_ms": config.service.budget_ms,
        "plant": table,
        "revision": zlib.crc32(codec.pack(table)),
    }


def engine_fields(engine: Engine, cost_error: str | None, doubt: str | None) -> Tree:
    schedules = engine.ahead.stored() if engine.ahead else {}
    refused = [f"the last cost was refused: {cost_error}"] if cost_error else []
    return {
        **_finite(engine.status()),
        "notices": ([doubt] if doubt else []) + engine.config.notices(engine.setpoint) + refused,
        "cost_error": cost_error,
        "default_cost": engine.cost is None,
        "scheduled": {name: _finite(rows[0].tolist()) for name, rows in schedules.items()},
    }


def model_field(engine: Engine) -> Tree:
    model = engine.model()
    return {"model": model and _finite(model.theta.tolist())}


def _finite(value: Any) -> Any:
    """With nil for infinity and NaN, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
