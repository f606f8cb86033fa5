"""The controller as a Python object."""

import logging
import os
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dapctl.arrays import Array
from dapctl.config import load_config
from dapctl.loop.engine import Engine
from dapctl.loop.learner import run_job

_log = logging.getLogger("dapctl")


class Controller:
    """Learns to control a plant, one `step` a tick. Build it with `from_config`."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    @classmethod
    def from_config(cls, config: Mapping[str, Any] | str | os.PathLike[str]) -> Self:
        """From a mapping or the path of a TOML file. Raises ConfigError."""
        return cls(Engine(load_config(config)))

    def step(
        self,
        x: ArrayLike,
        cost: Any = None,
        setpoint: ArrayLike | None = None,
        u_applied: ArrayLike | None = None,
        t: int | None = None,
    ) -> Array:
        """The action for state x. `cost` and `u_applied` are those of the previous tick.

        Raises StepError, which carries a safe action as `u`.
        """
        engine = self._engine
        if engine.observe(x, cost, setpoint, u_applied, t):
            if engine.due:
                engine.conclude(run_job(engine.job()))
            engine.act()
            engine.learn()
            while engine.events:
                name, fields = engine.events.pop(0)
                _log.warning("%s: %s", name, fields.get("reason", "the learned policy is back"))
        return np.array(engine.action)

    def reset(self) -> None:
        """Start a new run of the same plant. What was learned stays."""
        self._engine.reset()

    def set_mode(self, mode: str) -> None:
        """Go to "manual", where the controller holds the applied action and learns, or back to "auto"."""
        self._engine.set_mode(mode)

    def freeze(self, frozen: bool = True) -> None:
        """Keep the present model and policy, or with False go on learning."""
        self._engine.set_frozen(bool(frozen))

    def status(self) -> dict[str, Any]:
        return self._engine.status()

    def close(self) -> None:
        """Release what the controller holds."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
