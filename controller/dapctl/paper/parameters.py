"""The inputs of the two algorithms, and the values that their theorems ask for."""

import math
from dataclasses import dataclass
from typing import Any, Self

from pydantic import Field

from dapctl.config.learning import LearningConfig
from dapctl.config.section import Section
from dapctl.errors import ConfigError


@dataclass(frozen=True)
class Parameters:
    """Line 1 of Algorithm 1, with the two bounds that it takes as known."""

    H: int
    alpha: float
    lambda_Psi: float
    lambda_w: float
    radius: float
    W: float

    @classmethod
    def from_config(cls, learning: LearningConfig) -> Self:
        return cls(
            H=learning.memory or 8,
            alpha=learning.optimism,
            lambda_Psi=learning.ridge_model or 1.0,
            lambda_w=learning.ridge_noise or 1.0,
            radius=learning.radius or 3.0,
            W=learning.noise_bound or 5.0,
        )


class _Assumptions(Section):
    states: int = Field(ge=1)
    inputs: int = Field(ge=1)
    horizon: int = Field(ge=1)
    kappa: float = Field(ge=1)
    gamma: float = Field(gt=0, le=1)
    noise_bound: float = Field(gt=0)
    radius: float = Field(ge=1)
    input_bound: float = Field(ge=1)
    delta: float = Field(gt=0, lt=1)


def theorem_parameters(
    *,
    states: int,
    inputs: int,
    horizon: int,
    kappa: float,
    gamma: float,
    noise_bound: float,
    radius: float,
    input_bound: float,
    delta: float = 0.05,
) -> dict[str, Any]:
    """The [learning] table under which the paper's regret bound holds with probability 1 − `delta`.

    The plant is (`kappa`, `gamma`)-strongly stable, with ‖B‖ ≤ `input_bound` and ‖w‖ ≤ `noise_bound`. It runs for
    `horizon` steps, and competes with policies of Frobenius norm up to `radius`. H is rounded up to a whole number.
    Raises ConfigError for values that the theorem does not cover.
    """
    given = _Assumptions.parse(locals())
    dx, du, T, W, R_M, R_B = (
        given.states,
        given.inputs,
        given.horizon,
        given.noise_bound,
        given.radius,
        given.input_bound,
    )
    if T < 64 * R_M**2:
        raise ConfigError(f"horizon: is {T}; the theorem needs at least 64 radius², which is {64 * R_M**2:g}")
    H = math.ceil(math.log(T) / gamma)
    root = math.sqrt(dx * gamma**-3 * (dx**2 * kappa**2 + du * R_B**2) * math.log(12 * T / delta))
    return {
        "profile": "paper",
        "memory": H,
        "ridge_noise": 5 * kappa**2 * W**2 * R_M**2 * R_B**2 * H / gamma,
        "ridge_model": 2 * W**2 * R_M**2 * H**2,
        "optimism": 30 * W * R_M * R_B * kappa**2 * (dx + du) * H**2 * root,
        "radius": R_M,
        "noise_bound": W,
    }


class _MapAssumptions(Section):
    inputs: int = Field(ge=1)
    outputs: int = Field(ge=1)
    horizon: int = Field(ge=1)
    diameter: float = Field(gt=0)
    map_bound: float = Field(ge=0)
    noise_bound: float = Field(ge=0)
    delta: float = Field(gt=0, lt=1)


def hidden_map_parameters(
    *,
    inputs: int,
    outputs: int,
    horizon: int,
    diameter: float,
    map_bound: float,
    noise_bound: float,
    delta: float = 0.05,
) -> dict[str, Any]:
    """Arguments of `HiddenMapLearner` under which the regret bound of Algorithm 2 holds with probability 1 − `delta`.

    The decision set has this `diameter`, ‖Q‖ ≤ `map_bound` and ‖w‖ ≤ `noise_bound`. Raises ConfigError.
    """
    given = _MapAssumptions.parse(locals())
    noise = given.noise_bound * given.outputs * math.sqrt(8 * math.log(2 * given.horizon / given.delta))
    alpha = math.sqrt(given.inputs) * (noise + math.sqrt(2) * given.diameter * given.map_bound)
    return {"profile": "paper", "ridge": given.diameter**2, "optimism": alpha, "window": given.horizon}
