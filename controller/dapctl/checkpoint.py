"""All that a controller has learned, as one file: magic, format version, CRC-32, then a packed tree."""

import os
import re
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from dapctl import codec
from dapctl.arrays import Tree
from dapctl.config import Config, load_config
from dapctl.config.signals import contradiction, renamed
from dapctl.costs import Term
from dapctl.errors import ConfigError, quoted
from dapctl.loop.engine import Engine
from dapctl.profiles import make_engine

VERSION = 3

_MAGIC = b"dapctl checkpoint\n"
_HEAD = struct.Struct(f"<{len(_MAGIC)}sII")
_FIXED = {"plant": ("states", "inputs", "disturbances", "period"), "learning": ("profile",)}
"""What was learned holds only as long as these stay as they were."""
_FIXED_FOR_PAPER = {
    "plant": (*_FIXED["plant"], "gain", "u_rest"),
    "learning": ("profile", "memory", "radius", "noise_bound", "ridge_noise", "ridge_model"),
}
"""That profile learns the plant under the base policy, and its sums start from the ridges."""


class DamagedError(ValueError):
    """A stored file cannot be what it was when it was written."""


@dataclass(frozen=True)
class Checkpoint:
    config: Config
    state: Tree
    run: str | None = None
    """The name of the run that a daemon was serving."""

    @classmethod
    def of(cls, engine: Engine, run: str | None = None) -> Self:
        return cls(engine.config, engine.state(), run)

    def encode(self) -> bytes:
        body = codec.pack({"config": stored_config(self.config), "engine": self.state, "run": self.run})
        return _HEAD.pack(_MAGIC, VERSION, zlib.crc32(body, VERSION)) + body

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """Raises DamagedError, or ConfigError if a later release wrote it."""
        if len(data) < _HEAD.size or not data.startswith(_MAGIC):
            raise DamagedError("it does not start like a checkpoint")
        (_, version, checksum), body = _HEAD.unpack_from(data), data[_HEAD.size :]
        if zlib.crc32(body, version) != checksum:  # Seeded by the version, so that damage to that is told apart.
            raise DamagedError("its checksum is wrong")
        if version > VERSION:
            raise ConfigError(f"it has format {version}, but this dapctl reads up to {VERSION}; upgrade dapctl")
        tree = codec.unpack(body)
        return cls(load_config(tree["config"]), tree["engine"], tree["run"])

    def engine(self, config: Config | None = None) -> Engine:
        """An engine as it was stored, or moved to `config`. Raises ConfigError if that is another plant's."""
        old, new = self.config, config or self.config
        _require_same_plant(old, new)
        _require_same_loop(old, new)
        engine = make_engine(new)
        try:
            engine.restore(self.state)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise DamagedError(f"its state cannot be restored ({type(error).__name__}: {error})") from error
        # An edit of the file is newer than what was set while running. Without one, that stays.
        if new.plant.setpoint != old.plant.setpoint:
            engine.set_setpoint(new.plant.setpoint)
        if new.learning.mode != old.learning.mode:
            engine.set_mode(new.learning.mode)
        if new.first_cost and (engine.cost is None or _cost_tables(new) != _cost_tables(old)):
            engine.cost = new.first_cost
        if _steering(new) != _steering(old):
            engine.reconsider()
        return engine


def doubt(old: Config, new: Config) -> str | None:
    """Why what was learned under `old` may be another loop's, though it fits and may only have been renamed."""
    if old.name and not new.name:
        return f"it was learned for the loop {quoted(old.name)}, and this one has no name"
    if (old.name is None or old.name != new.name) and (others := renamed(old.plant.x_signals, new.plant.x_signals)):
        return f"it was learned on {quoted(others[0][0].name)}, which is now {quoted(others[0][1].name)}"
    return None


def stored_config(config: Config) -> Tree:
    """A configuration as plain data that `load_config` takes. It holds no code, address, path or password."""
    tables = {name: getattr(config, name).model_dump(exclude_none=True) for name in _FIXED}
    service = config.service.model_dump(include={"budget_ms", "lockstep"})
    return tables | {"version": config.version, "name": config.name, "cost": _cost_tables(config), "service": service}


def checkpoint_path(folder: Path, number: int) -> Path:
    return folder / f"checkpoint-{number:08}.ckpt"


def numbered(folder: Path, suffix: str) -> dict[int, Path]:
    """A state folder's files of one kind, by rising number."""
    matches = ((re.fullmatch(r"[a-z]+-(\d+)", path.stem), path) for path in folder.glob(f"*{suffix}"))
    return dict(sorted((int(match[1]), path) for match, path in matches if match))


def write_atomically(path: Path, data: bytes) -> None:
    """After a crash or a power cut, the path holds all of the old bytes or all of the new."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def load_engine(path: Path, config: Config) -> Engine:
    """From a checkpoint, or the newest sound one in a state folder. Changes no file. Raises ConfigError."""
    fault = f"{path}: holds no checkpoint"
    for candidate in reversed(numbered(path, ".ckpt").values()) if path.is_dir() else [path]:
        try:
            checkpoint = Checkpoint.decode(candidate.read_bytes())
            engine = checkpoint.engine(config)
        except DamagedError as error:
            fault = f"{candidate}: damaged: {error}"
        except OSError as error:
            fault = f"{candidate}: cannot be read: {error.strerror}"
        except ConfigError as error:
            raise ConfigError(f"{candidate}: {error}") from None
        else:
            if why := doubt(checkpoint.config, config):
                engine.events.append(("warning", {"reason": f"{candidate} may be another loop's: {why}"}))
            return engine
    raise ConfigError(fault)


def _cost_tables(config: Config) -> list[Tree] | None:
    terms = [part for part in config.first_cost or () if isinstance(part, Term)]
    if not terms or len(terms) < len(config.first_cost or ()):
        return None
    return [term._asdict() | ({} if term.kind == "huber" else {"delta": None}) for term in terms]


def _steering(config: Config) -> tuple[object, ...]:
    """All that a policy is made for, beyond what may change at any tick."""
    plant = config.plant.model_dump(exclude={"setpoint", "x_names", "u_names", "d_names"})
    return plant, config.learning.model_dump(exclude={"mode", "probe"}), config.probe


def _require_same_plant(old: Config, new: Config) -> None:
    for table, fields in (_FIXED_FOR_PAPER if old.learning.profile == "paper" else _FIXED).items():
        for field in fields:
            was, now = (getattr(getattr(config, table), field) for config in (old, new))
            if was != now:
                raise ConfigError(
                    f"it was learned with {table}.{field} = {was}, but the configuration has {now}; "
                    "put that back, or start afresh in another place"
                )


def _require_same_loop(old: Config, new: Config) -> None:
    """Labels can be wrong while the model is right, so there is a way to change them that no slip will take."""
    if old.name and new.name and old.name != new.name:
        raise ConfigError(
            f"it was learned for the loop {quoted(old.name)}, not {quoted(new.name)}; give each loop its own "
            "state_dir. To rename a loop, reload it once with no name"
        )
    if why := contradiction(old.plant, new.plant):
        raise ConfigError(
            f"it was learned with {why}; put that back, or start afresh in another place. If only the labels were "
            "wrong, reload once without them"
        )
