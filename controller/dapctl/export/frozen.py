"""What a frozen controller acts on, and whether C can carry it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dapctl.arrays import Tree, Vector
from dapctl.checkpoint import Checkpoint
from dapctl.config.plant import PlantConfig
from dapctl.errors import ConfigError
from dapctl.loop.engine import Engine
from dapctl.practical.layouts import LAYOUTS
from dapctl.practical.run.probe import Probe
from dapctl.practical.settings import Settings
from dapctl.practical.state import Running, State

_SCHEDULED = "price", "x_floor", "x_ceiling"


@dataclass(frozen=True)
class Frozen:
    settings: Settings
    state: State
    running: Running
    sensors: Tree
    setpoint: Vector
    steps: int
    number: int
    """Of the policy."""
    notes: list[str]
    """What its user should know."""

    @classmethod
    def of(cls, engine: Engine) -> Self:
        """Raises ConfigError, naming all that cannot be carried."""
        config, stored = engine.config, Checkpoint.of(engine).state
        if config.learning.profile != "practical":
            raise ConfigError(f'cannot export learning.profile = "{config.learning.profile}"; only "practical" can be')
        state: State = LAYOUTS.unpack(stored["learner"]["state"])
        settings, running = Settings.of(config), state.running
        if refused := _refusals(config.plant, running, stored["ahead"]):
            raise ConfigError(f"cannot export {'; nor '.join(refused)}")
        probe = Probe(settings)
        probe.progress = state.progress
        if running is None or probe.running:
            raise ConfigError("cannot export a controller that is still probing; let it run until its mode is auto")

        notes = [f"The schedule of {name} is left out; pass its value at each tick." for name in stored["ahead"]]
        if running.policy.room < np.inf:
            notes.append("The inputs' effect is not yet clear everywhere, so the action is kept near the base policy.")
        if running.policy.model.characteriser:
            notes.append("It carries the learned curves and schedules, and is tuned for the present operating point.")
        if warning := engine.report.get("warning"):
            notes.append(f"The controller warns: {warning}.")
        return cls(settings, state, running, stored["sensors"], engine.setpoint, engine.steps, engine.policy, notes)


def _refusals(plant: PlantConfig, running: Running | None, schedules: Tree) -> list[str]:
    priced = bool(running and running.policy.price.any())
    scheduled = [name for name in _SCHEDULED if name in schedules or (name == "price" and priced)]
    limited = np.flatnonzero(np.isfinite(plant.x_floor) | np.isfinite(plant.x_ceiling))
    late = [plant.x_signals[i].name for i in limited if running and i not in running.policy.limited]
    found = {
        "a schedule ({}): the C file does not look ahead": scheduled,
        "x_floor or x_ceiling ({}) with a policy that was made without it: let it learn for a tick more": late,
    }
    return [text.format(", ".join(names)) for text, names in found.items() if names]
