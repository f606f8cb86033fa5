"""The daemon's configuration file: what an edit changes, and how much of that a running daemon can take over."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dapctl.arrays import Tree
from dapctl.checkpoint import stored_config
from dapctl.config import Config, load_config
from dapctl.errors import ConfigError
from dapctl.loop.engine import Engine
from dapctl.reconfigure import reconfigured

_LIVE = frozenset({"budget_ms", "run_timeout", "journal_mb", "metrics_signals"})
"""The keys of [service] that need no restart."""
_LONGEST_VALUE, _MOST_ENTRIES = 60, 4


@dataclass(frozen=True)
class Edit:
    config: Config
    """The file's, except for the settings that need a restart."""
    changes: dict[str, tuple[Any, Any]]
    """The old and the new value of each key that is taken over."""
    needs_restart: list[str]
    """The keys of [service] that differ from those in force."""
    bridge: list[str]
    """The keys of [bridge] that have changed. Their values may be secrets."""

    def summary(self) -> list[str]:
        """A line for each key; or, for a vector of [plant], for each of the first signals whose entry has changed."""
        plant, lines = self.config.plant, []
        vectors = {"plant.x_": plant.x_signals, "plant.setpoint": plant.x_signals, "plant.u_": plant.u_signals}
        for key, (old, new) in self.changes.items():
            signals = next((found for start, found in vectors.items() if key.startswith(start)), None)
            if signals is None or not isinstance(new, list) or key.endswith("_names"):
                lines.append(_line(key, old, new))
                continue
            entries = zip(signals, old, new, strict=True)
            each = [_line(f"{key} of {signal.name}", was, now) for signal, was, now in entries if was != now]
            lines += each[:_MOST_ENTRIES] + [f"{key} of {len(each) - _MOST_ENTRIES} more"] * (len(each) > _MOST_ENTRIES)
        return lines


class ConfigFile:
    def __init__(self, path: Path) -> None:
        """Raises ConfigError."""
        self.path = path.absolute()
        self.config = _with_budget(load_config(path))
        """What is in force."""
        self.error: str | None = None
        """Why the last reload was refused."""
        self.endpoint = self.config.service.bind
        """Where the daemon has come to listen. Writing that into the file changes nothing."""
        self._needs_restart: list[str] = []
        self._edited: dict[str, float] = {}

    def reload(self, engine: Engine) -> tuple[Edit, Engine | None]:
        """The edit, and the engine that goes on if it changes anything. Raises ConfigError, having set `error`."""
        try:
            edit = self._read()
            successor = self._successor(engine, edit.config) if edit.changes or _reworded(engine, edit.config) else None
        except ConfigError as error:
            self.error = str(error).encode(errors="replace").decode()
            raise
        self.config, self.error, self._needs_restart = edit.config, None, edit.needs_restart
        self._edited |= dict.fromkeys(edit.changes, time.monotonic())
        return edit, successor

    def status(self) -> Tree:
        now = time.monotonic()
        return {
            "config_file": str(self.path).encode(errors="replace").decode(),
            "edited": {key: now - moment for key, moment in self._edited.items()},
            "needs_restart": self._needs_restart,
            "reload_error": self.error,
        }

    def _read(self) -> Edit:
        if self.path.exists() and not self.path.is_file():  # Reading a pipe again could hold the loop for ever.
            raise ConfigError(f"{self.path}: is not a regular file, so it cannot be read again")
        old, written = self.config, _with_budget(load_config(self.path))
        service = old.service.model_copy(update=written.service.model_dump(include=set(_LIVE)))
        new = written.model_copy(update={"service": service})
        waiting = _differences(service.model_dump(), written.service.model_dump())
        if written.service.bind == self.endpoint:
            waiting.pop("bind", None)
        return Edit(
            new,
            _differences(_keys(old), _keys(new)),
            [f"service.{key}" for key in waiting],
            [f"bridge.{key}" for key in _differences(old.bridge or {}, new.bridge or {})],
        )

    def _successor(self, engine: Engine, config: Config) -> Engine:
        try:
            return reconfigured(engine, config)
        except ConfigError as error:
            raise ConfigError(f"{self.path}: the model cannot be kept: {error}") from None


def _reworded(engine: Engine, config: Config) -> bool:
    """The same values may have been written in a way that needs no warning any more."""
    return config.notices(engine.setpoint) != engine.config.notices(engine.setpoint)


def _line(subject: str, *values: Any) -> str:
    old, new = ("unset" if v is None else f"{v:.15g}" if isinstance(v, float) else str(v) for v in values)
    return f"{subject}: {old} -> {new}" if max(len(old), len(new)) <= _LONGEST_VALUE else f"{subject} has changed"


def _with_budget(config: Config) -> Config:
    return config.model_copy(update={"service": config.service.for_period(config.plant.period)})


def _keys(config: Config) -> Tree:
    tables = {name: getattr(config, name).model_dump() for name in ("plant", "learning", "service")}
    flat = {f"{name}.{key}": value for name, table in tables.items() for key, value in table.items()}
    return flat | {"name": config.name, "cost": stored_config(config)["cost"]}


def _differences(old: Tree, new: Tree) -> dict[str, tuple[Any, Any]]:
    return {key: (old.get(key), new.get(key)) for key in old | new if old.get(key) != new.get(key)}
