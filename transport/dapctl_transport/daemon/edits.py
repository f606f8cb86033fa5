"""A loop's configuration file: what an edit changes, and how much of that a running daemon can take over."""

import time
from dataclasses import dataclass
from typing import Any

from dapctl.arrays import Tree
from dapctl.checkpoint import stored_config
from dapctl.config import Config
from dapctl.errors import ConfigError
from dapctl.loop.engine import Engine
from dapctl.reconfigure import reconfigured
from dapctl_transport.identity import loop_id
from dapctl_transport.keys import Guest, guests
from dapctl_transport.site import LoopFile, endpoint_of, path_text

_LIVE = frozenset({"budget_ms", "run_timeout", "journal_mb", "metrics_signals"})
"""The keys of [service] that need no restart."""
_GUESTS = frozenset({"allowed_keys", "read_only_keys"})
"""Nor do these, while `key` stays."""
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


@dataclass(frozen=True)
class Draft:
    """An edited file with the keys that it names, read and checked; or else what is wrong with it."""

    config: Config | None
    guests: dict[str, Guest]
    error: str | None = None


class ConfigFile:
    def __init__(self, file: LoopFile) -> None:
        """Raises ConfigError."""
        assert file.config is not None
        self.path = file.path
        self.config = _with_budget(file.config)
        """What is in force."""
        self.guests = guests(self.config.service)
        self.loop_id, self.place = loop_id(self.config), endpoint_of(self.config.service)
        self.error: str | None = None
        """Why the last reload was refused."""
        self.endpoint = self.config.service.bind
        """Where the daemon has come to listen. Writing that into the file changes nothing."""
        self._needs_restart: list[str] = []
        self._edited: dict[str, float] = {}

    def as_read(self) -> LoopFile:
        return LoopFile(self.path, self.config.name, self.config.service, self.config)

    def draft(self, file: LoopFile) -> Draft:
        """The part of a reload that reads files. It changes nothing."""
        if file.config is None or file.config.service.key != self.config.service.key:
            return Draft(file.config, self.guests, file.error)
        try:
            return Draft(file.config, guests(file.config.service))
        except ConfigError as error:
            return Draft(None, self.guests, f"{self.path}: {error}")

    def reload(self, draft: Draft, engine: Engine) -> tuple[Edit, Engine | None]:
        """The edit, and the engine that goes on if it changes anything. Raises ConfigError, having set `error`."""
        try:
            edit = self._compare(draft)
            successor = self._successor(engine, edit.config) if edit.changes or _reworded(engine, edit.config) else None
        except ConfigError as error:
            self.error = path_text(str(error))
            raise
        self.config, self.error, self._needs_restart = edit.config, None, edit.needs_restart
        self.guests = draft.guests
        self._edited |= dict.fromkeys(edit.changes, time.monotonic())
        return edit, successor

    def status(self) -> Tree:
        now = time.monotonic()
        return {
            "config_file": path_text(self.path),
            "edited": {key: now - moment for key, moment in self._edited.items()},
            "needs_restart": self._needs_restart,
            "reload_error": self.error,
        }

    def _compare(self, draft: Draft) -> Edit:
        if draft.config is None:
            raise ConfigError(draft.error)
        old, written = self.config, _with_budget(draft.config)
        live = _LIVE | _GUESTS if written.service.key == old.service.key else _LIVE
        service = old.service.model_copy(update=written.service.model_dump(include=set(live)))
        new = written.model_copy(update={"service": service})
        waiting = _differences(service.model_dump(), written.service.model_dump())
        if written.service.bind == self.endpoint:
            waiting.pop("bind", None)
        return Edit(
            new,
            _differences(_keys(old) | _admitted(self.guests), _keys(new) | _admitted(draft.guests)),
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
    for key in _GUESTS:  # The keys themselves are compared, since a folder of them may have changed.
        del flat[f"service.{key}"]
    return flat | {"name": config.name, "cost": stored_config(config)["cost"]}


def _admitted(known: dict[str, Guest]) -> Tree:
    return {
        field: sorted(f"{guest.name} ({key[:5]})" for key, guest in known.items() if guest.steers == steers)
        for field, steers in (("service.allowed_keys", True), ("service.read_only_keys", False))
    }


def _differences(old: Tree, new: Tree) -> dict[str, tuple[Any, Any]]:
    return {key: (old.get(key), new.get(key)) for key in old | new if old.get(key) != new.get(key)}
