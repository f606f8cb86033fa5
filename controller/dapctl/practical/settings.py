"""The configuration with this profile's defaults filled in."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dapctl.arrays import Array, Vector
from dapctl.config import Config
from dapctl.config.plant import PlantConfig

_PROBE_LENGTH = 1.5
"""Ticks of the first test signal for each regressor of the model."""
_MOST_REACH = 4.0
_SPARE_LAGS = 2
_SPARE_REGRESSORS = 96
"""Spare lags are kept only while the deepest model has at most this many regressors."""


@dataclass(frozen=True)
class Settings:
    plant: PlantConfig
    probe: Array
    """Size of the test signal of each input; 0 where an input is not to be moved for testing."""
    unit: Array
    """What counts as 1 in each scaled input: its probe size, or a stand-in where that is 0."""
    reach: Array
    """How many units exploration may come to move each input by."""
    probe_ticks: int
    depth: int
    """The most lags that the regression may use."""
    seed: int
    max_sensitivity: float | None
    varies_with: int | None
    """A place in (x, u, d)."""
    optimism: float
    memory: int
    radius: float
    noise_bound: float
    ridge_noise: float
    ridge_model: float

    @classmethod
    def of(cls, config: Config) -> Self:
        plant, learning = config.plant, config.learning
        usual = np.array(list(map(_usual_probe, plant.u_min, plant.u_max, plant.u_rate, plant.u_rest)))
        probe = np.minimum(usual if config.probe is None else config.probe, np.subtract(plant.u_max, plant.u_min) / 2)
        for j, levels in enumerate(plant.u_levels):
            if levels:
                low, high = bracket(levels, plant.u_rest[j])
                usual[j] = (high - low) / 2
                probe[j] = usual[j] * (probe[j] > 0)
            elif probe[j]:  # A test must be large enough to be played.
                gap = plant.u_min_on[j] - plant.u_min[j] if plant.u_rest[j] < plant.u_min_on[j] else 0.0
                probe[j] = max(probe[j], gap / 2, plant.u_step[j])
        signals = plant.states + plant.inputs + plant.disturbances
        unit = np.where(probe > 0, probe, usual)
        return cls(
            plant=plant,
            probe=probe,
            unit=unit,
            reach=np.clip(usual / unit, 1.0, _MOST_REACH),
            probe_ticks=max(8, round(_PROBE_LENGTH * plant.lags * (plant.states + plant.inputs))),
            depth=max(plant.lags, min(plant.lags + _SPARE_LAGS, _SPARE_REGRESSORS // signals)),
            seed=learning.seed,
            max_sensitivity=learning.max_sensitivity,
            varies_with=config.varies_with,
            optimism=learning.optimism,
            memory=learning.memory or 3,
            radius=learning.radius or 1.0,
            noise_bound=learning.noise_bound or math.sqrt(plant.states) + 4.0,
            ridge_noise=learning.ridge_noise or 1.0,
            ridge_model=learning.ridge_model or 1.0,
        )

    @property
    def drives(self) -> int:
        """How many inputs and measured disturbances there are."""
        return self.plant.inputs + self.plant.disturbances

    @cached_property
    def known_signs(self) -> Array:
        """Of each input's effect on each output, at a tiny size: by `effect`, or by a single loop's base gain."""
        signs, gain = np.array(self.plant.effect), np.array(self.plant.gain)
        known: Array = 1e-100 * (-np.sign(gain) if gain.size == 1 and not signs.any() else signs)
        return known

    def base_gain(self, x_scale: Array) -> Array:
        """From scaled readings to the scaled (u, d) that the base policy answers them with."""
        gain = self.plant.gain * x_scale / self.unit[:, None]
        return np.vstack([gain, np.zeros((self.plant.disturbances, len(x_scale)))])

    def columns(self, lags: int) -> list[int]:
        """The columns of the deepest model's regression rows that a model of `lags` uses."""
        dx, du = self.plant.states, self.drives
        actions, target = 1 + self.depth * dx, 1 + self.depth * (dx + du)
        return [*range(1 + lags * dx), *range(actions, actions + lags * du), *range(target, target + dx)]


def bracket(levels: Vector, value: float) -> tuple[float, float]:
    """The two neighbouring levels that are nearest around a value."""
    above = min(max(bisect_right(levels, value), 1), len(levels) - 1)
    return levels[above - 1], levels[above]


def _usual_probe(low: float, high: float, rate: float, rest: float) -> float:
    if 0 < high - low < math.inf:
        return (high - low) / 5
    if rate < math.inf:
        return rate
    return abs(rest) / 10 or 1.0
