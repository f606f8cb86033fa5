"""[learning]: which profile runs, and its parameters. None leaves the choice to the profile."""

from typing import Any, Literal

from pydantic import Field

from dapctl.config.section import Section


class LearningConfig(Section):
    profile: Literal["practical", "paper"] = "practical"
    mode: Literal["auto", "manual"] = "auto"
    probe: Any = None
    """A number or a list as written; `Config.probe` is the checked vector."""
    seed: int = Field(default=0, ge=0, lt=2**63)
    max_sensitivity: float | None = Field(default=None, ge=1.1)
    varies_with: str | None = None
    """A signal's name as written; `Config.varies_with` is its place."""
    optimism: float = Field(default=1.0, ge=0)
    memory: int | None = Field(default=None, ge=1, le=512)
    radius: float | None = Field(default=None, gt=0)
    noise_bound: float | None = Field(default=None, gt=0)
    ridge_noise: float | None = Field(default=None, gt=0)
    ridge_model: float | None = Field(default=None, gt=0)
