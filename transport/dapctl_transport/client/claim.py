"""Which loop a client means, and whether a daemon can be known to serve another."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dapctl.arrays import Tree
from dapctl.config import Config, load_config
from dapctl.config.plant import PlantConfig
from dapctl.config.signals import contradiction, printable, renamed
from dapctl.errors import ConfigError, quoted
from dapctl_transport.client.plant import plant_of
from dapctl_transport.identity import is_served_from

_SIZES = "states", "inputs", "disturbances"
_PLACES = "host", "port", "url", "path", "env", "options"
_EQUIPMENT = "adapter", *_PLACES, "unit", "u", "u_key"
"""The keys of [bridge] that say which actuators it drives."""
_USUAL_PORTS = {"modbus": 502, "bacnet": 47_808}
_FAR = 2.0
"""A ratio of two setpoints."""


@dataclass(frozen=True)
class Claim:
    name: str | None
    file: Path | None = None
    config: Config | None = None
    """None if the client has none, or its file has a mistake."""
    steers_only: bool = False
    """It sends no readings. An operator must reach the daemon by its own file, whatever is being edited there."""

    def objection(self, status: Tree, plant: PlantConfig | None) -> str | None:
        """Why the daemon with this status is not the one for a client with this [plant] table. None if it may be."""
        own_file, served = self._is_its_file(status), status.get("name")
        if own_file and self.steers_only:
            return None
        if self.name not in (None, served) and not (served is None and own_file):
            has = f"the loop {quoted(served)}" if served else "a loop without a name"
            return f"serves {has}, not {quoted(self.name)}"
        if plant and (why := _other_plant(plant, plant_of(status), may_rename=own_file)):
            return f"controls another plant, {why}"
        if self.name is None and not own_file and self._rivals(status, plant):
            return (
                f"runs {printable(status['config_file'])}, and {printable(str(self.file))} describes another loop "
                "(if the two are one loop, give them the same `name`)"
            )
        return None

    def _is_its_file(self, status: Tree) -> bool:
        if self.file and "loop_id" in status:
            return is_served_from(self.file, status["loop_id"])
        return self.file is not None and str(self.file) == status.get("config_file")

    def _rivals(self, status: Tree, plant: PlantConfig | None) -> bool:
        """Whether the daemon's file is on this machine too, and ours is neither a copy of it nor just its bridge."""
        with suppress(OSError, ConfigError):
            path = Path(status.get("config_file") or "")
            if plant and self.config and self.file and path.is_file() and not path.samefile(self.file):
                served = load_config(path)
                alike = plant.model_dump() in (plant_of(status).model_dump(), served.plant.model_dump())
                return _two_loops(self.config, served, alike=alike, beside=path.parent.samefile(self.file.parent))
        return False


def _other_plant(own: PlantConfig, served: PlantConfig, *, may_rename: bool) -> str | None:
    if any(getattr(own, size) != getattr(served, size) for size in _SIZES):
        measured = f", with {served.disturbances} disturbances" * (own.disturbances != served.disturbances)
        return f"of {served.states} states and {served.inputs} inputs{measured}"
    if why := contradiction(served, own):
        return f"with {why}"
    others = [] if may_rename else renamed(served.x_signals, own.x_signals)
    if others and len(others) == sum(map(all, zip(served.x_names, own.x_names, strict=True))):
        return f"which measures {quoted(others[0][0].name)}, not {quoted(others[0][1].name)}"
    return None


def _two_loops(own: Config, served: Config, *, alike: bool, beside: bool) -> bool:
    """Of two files: `alike` if they have one [plant] table, and `beside` if they lie in one folder."""
    if own.bridge and served.bridge:
        ours, theirs = own.bridge, served.bridge
        if any(_address(ours, key) != _address(theirs, key) for key in _EQUIPMENT):
            return True
        if any(key in ours and key in theirs for key in _PLACES):
            return False
    if own.service.state_dir is None:  # It is not meant to be served.
        return False
    if beside and own.service.state_dir == served.service.state_dir:  # As two runs of an earlier `init` leave them.
        return not alike or bool(own.bridge) <= bool(served.bridge)
    return not alike and _other_task(own.plant, served.plant)


def _address(bridge: Tree, key: str) -> object:
    """One form for a value, whether it is left to its default, written alone or written as a list."""
    usual = {"unit": 1, "port": _USUAL_PORTS.get(str(bridge.get("adapter")))}
    value = bridge.get(key, usual.get(key))
    return value if isinstance(value, list) else [None if value in ("", {}) else value]


def _other_task(own: PlantConfig, served: PlantConfig) -> bool:
    """Limits may well differ between two copies of one file. The period does not, nor the setpoints by far."""
    if own.period and served.period and own.period != served.period:
        return True
    sizes = (sorted(map(abs, pair)) for pair in zip(own.setpoint, served.setpoint, strict=True))
    return any(0 < _FAR * small < large for small, large in sizes)
