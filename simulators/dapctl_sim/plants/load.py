"""From a bundled name or a JSON file to a scenario."""

import json
import os
from pathlib import Path
from typing import Any

from dapctl.arrays import Tree
from dapctl.errors import ConfigError, quoted, suggestion
from dapctl.text import decode_text
from dapctl_sim.plants.bundled import BUNDLED
from dapctl_sim.plants.nonlinear.bundled import NONLINEAR
from dapctl_sim.plants.nonlinear.scenario import PhysicalScenario
from dapctl_sim.plants.process.bundled import PROCESSES
from dapctl_sim.plants.process.scenario import ProcessScenario
from dapctl_sim.plants.scenario import Scenario

PLANTS = BUNDLED | PROCESSES | NONLINEAR


def load_scenario(plant: str | os.PathLike[str]) -> Scenario:
    """A plant whose whole state is measured. Raises ConfigError."""
    if isinstance(scenario := load_plant(plant), Scenario):
        return scenario
    raise ConfigError(f"{plant}: is a process plant; expected one with A and B")


def load_process(plant: str | os.PathLike[str]) -> ProcessScenario:
    """A plant that is given by its transfer functions, or by its physics. Raises ConfigError."""
    if isinstance(scenario := load_plant(plant), ProcessScenario):
        return scenario
    raise ConfigError(f"{plant}: has A and B; expected a process plant")


def load_plant(plant: str | os.PathLike[str]) -> Scenario | ProcessScenario:
    """A plant of either kind. Raises ConfigError."""
    if isinstance(plant, str) and plant in PLANTS:
        return _parsed({"name": plant} | PLANTS[plant]())
    path = Path(plant)
    try:
        table = json.loads(decode_text(path.read_bytes()), object_pairs_hook=_without_repeats)
        return _parsed({"name": path.stem} | table if isinstance(table, dict) else table)
    except OSError as error:
        if isinstance(error, FileNotFoundError) and path.stem == str(plant):
            hint = suggestion(path.stem, PLANTS)
            raise ConfigError(f"{quoted(path.stem)} is neither a bundled plant nor a file; {hint}") from None
        raise ConfigError(f"{path}: cannot be read: {error.strerror}") from None
    except json.JSONDecodeError as error:
        raise ConfigError(f"{path}: not valid JSON: {error}") from None
    except RecursionError:
        raise ConfigError(f"{path}: nested too deeply for a scenario") from None
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from None


def _parsed(table: object) -> Scenario | ProcessScenario:
    if isinstance(table, dict) and "physics" in table:
        return PhysicalScenario.parse(table)
    return (ProcessScenario if isinstance(table, dict) and "transfer" in table else Scenario).parse(table)


def _without_repeats(pairs: list[tuple[str, Any]]) -> Tree:
    table: Tree = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {quoted(key)} stands twice in one table")
        table[key] = value
    return table
