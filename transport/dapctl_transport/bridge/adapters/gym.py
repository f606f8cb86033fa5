"""Gymnasium environments with box spaces. Each episode is a new run."""

import sys
from typing import Annotated, Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from pydantic import Field

from dapctl.errors import ConfigError, quoted
from dapctl_transport.bridge.adapter import Reading
from dapctl_transport.bridge.adapters.base import Device
from dapctl_transport.bridge.settings import AsList, BridgeSettings, Scale


class GymSettings(BridgeSettings):
    env: str
    x: Annotated[list[Annotated[int, Field(ge=0)]], AsList] | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    reset_options: dict[str, Any] | None = None


class Environment(Device[GymSettings]):
    Settings = GymSettings
    simulated = True

    def check(self) -> None:
        if self.settings.x is not None:
            self.settings.check_counts(self.plant, "x")
        self._env: gymnasium.Env[Any, Any] | None = None

    def open(self) -> None:
        settings, plant = self.settings, self.plant
        sys.path.append(str(self.folder))  # For an id of the form "module:Name-v0".
        try:
            self._env = env = gymnasium.make(settings.env, **settings.options)
        except Exception as error:  # The environment's own code runs here.
            raise ConfigError(f"bridge.env: cannot make {quoted(settings.env)}: {error}") from None
        observations, actions = env.observation_space, env.action_space
        if not isinstance(observations, Box) or not isinstance(actions, Box):
            raise ConfigError(f"bridge.env: observes {observations} and takes {actions}; expected two Box spaces")
        size = observations.low.size
        self._picked = list(range(size)) if settings.x is None else settings.x
        if len(self._picked) != plant.states or max(self._picked) >= size:
            advice = f"expected plant.states = {size}, or positions from 0 to {size - 1} in bridge.x"
            raise ConfigError(f"bridge.env: an observation has {size} entries; {advice}")
        if actions.low.size != plant.inputs:
            raise ConfigError(f"plant.inputs: is {plant.inputs}; this environment takes {actions.low.size}")
        self._actions = actions
        self.u_types = [actions.dtype.name if actions.dtype else "float64"] * plant.inputs
        self._episodes, self._over = 0, True

    def read(self) -> Reading:
        assert self._env is not None
        new_run = self._over
        if new_run:
            # Seeded once, as Gymnasium asks: later episodes go on with the same generator.
            seed = None if self._episodes else self.config.learning.seed
            observation, _ = self._env.reset(seed=seed, options=self.settings.reset_options)
            self._episodes, self._over = self._episodes + 1, False
            self.write(Scale("u", self.settings, self.plant).to_device(self.plant.u_rest))
        else:
            observation, _, terminated, truncated, _ = self._env.step(self._action)
            self._over = terminated or truncated
        x = np.ravel(observation)[self._picked].tolist()
        return Reading(x, u_applied=None if new_run else self._action.ravel().tolist(), new_run=new_run)

    def write(self, u: list[float]) -> None:
        box = self._actions
        self._action = np.clip(np.reshape(u, box.shape), box.low, box.high).astype(box.dtype)

    def close(self) -> None:
        env, self._env = self._env, None
        if env is not None:
            env.close()
