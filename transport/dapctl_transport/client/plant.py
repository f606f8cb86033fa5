"""The daemon's [plant] table, as a client reads it from the status and follows its edits."""

import math
import time

from dapctl.arrays import Tree
from dapctl.config.plant import PlantConfig
from dapctl.errors import ConfigError

_IDENTITY = "states", "inputs", "disturbances"


def plant_of(status: Tree) -> PlantConfig:
    """In a status, a missing limit is nil."""
    known = {name: value for name, value in status["plant"].items() if name in PlantConfig.model_fields}
    for name in known.keys() & {"u_min", "u_min_on", "u_max", "u_rate", "x_min", "x_max", "x_floor", "x_ceiling"}:
        unbounded = -math.inf if name.endswith(("min", "min_on", "floor")) else math.inf
        known[name] = [unbounded if limit is None else limit for limit in known[name]]
    if "x_valid" in known:
        known["x_valid"] = [
            [-math.inf if low is None else low, math.inf if high is None else high] for low, high in known["x_valid"]
        ]
    return PlantConfig.parse(known)


class PlantNews:
    """A client's own table may differ from the daemon's on purpose, so it takes only the keys that are edited."""

    def __init__(self) -> None:
        self.revision: int | None = None
        self._seen: Tree | None = None
        self._since = time.monotonic()

    def revised(self, own: PlantConfig, status: Tree) -> PlantConfig | None:
        """`own` with the edits made since the last status, or else since the client's start. None if there are none."""
        if status.get("revision") == self.revision:
            return None
        table, seen = status["plant"], self._seen
        self.revision, self._seen = status.get("revision"), table
        if seen is None:
            age = time.monotonic() - self._since
            keys = {key for key in table if status["edited"].get(f"plant.{key}", math.inf) < age}
        else:
            keys = {key for key in table if table[key] != seen.get(key)}
        if not keys or any(table.get(key, 0) != getattr(own, key) for key in _IDENTITY):
            return None
        theirs = plant_of(status).model_copy(update={"period": own.period})
        try:
            return PlantConfig.parse(own.model_dump() | theirs.model_dump(include=keys))
        except ConfigError:  # The two tables do not fit together.
            return theirs
