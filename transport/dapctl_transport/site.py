"""A site: the loop files in some folders, or named one by one, and the rules by which they fit into one daemon."""

import os
import tomllib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from dapctl.config import Config, load_config
from dapctl.config.service import ServiceConfig
from dapctl.errors import ConfigError, quoted
from dapctl.text import decode_text
from dapctl_transport.storage.owner import owner_of

MAX_LOOPS = 2000
MAX_FILE_BYTES = 16 << 20


@dataclass(frozen=True)
class LoopFile:
    """Either `config` or `error` is set. Of a file with a mistake, `name` and `service` are what can still be read."""

    path: Path
    name: str | None = None
    service: ServiceConfig | None = None
    config: Config | None = None
    error: str | None = None

    @property
    def label(self) -> str:
        """What people call the loop: its name, or else its file's."""
        return self.name or path_text(self.path.stem)


def path_text(path: Path | str) -> str:
    """A file's name may hold bytes that are no text."""
    return str(path).encode(errors="replace").decode()


def is_site(sources: Sequence[Path]) -> bool:
    """False for a single file."""
    return len(sources) != 1 or sources[0].is_dir()


def read_site(sources: Sequence[Path]) -> list[LoopFile]:
    """Every loop, in the order of the files. One that clashes with another has that as its error.

    Raises ConfigError only for what concerns them all: see `loop_paths`.
    """
    return without_clashes([read_loop(path) for path in loop_paths(sources)])


def loop_paths(sources: Iterable[Path]) -> list[Path]:
    """Absolute, and each once. Raises ConfigError for a folder with no loop, and for more than MAX_LOOPS."""
    found: dict[str, Path] = {}
    for source in sources:
        for path in _files_in(source) if source.is_dir() else [source]:
            found.setdefault(os.path.realpath(path), path.absolute())
    if len(found) > MAX_LOOPS:
        raise ConfigError(
            f"there are {len(found):,} loop files, and one daemon serves at most {MAX_LOOPS:,}; "
            "split them over several folders, each with its own daemon and its own service.bind"
        )
    return list(found.values())


def read_loop(path: Path) -> LoopFile:
    path = path.absolute()
    with suppress(OSError):
        if path.exists() and (not path.is_file() or path.stat().st_size > MAX_FILE_BYTES):  # A pipe may never end.
            return LoopFile(
                path, error=f"{path_text(path)}: is not a regular file of at most {MAX_FILE_BYTES >> 20} MiB"
            )
    try:
        config = load_config(path)
    except ConfigError as error:
        return replace(salvaged(path), error=path_text(str(error)))
    return LoopFile(path, config.name, config.service, config)


def salvaged(path: Path) -> LoopFile:
    """A mistake in another table must not keep an operator from the loop's daemon."""
    name = service = None
    with suppress(OSError, ValueError, RecursionError):
        tables = tomllib.loads(decode_text(path.read_bytes()))
        name = tables["name"] if isinstance(tables.get("name"), str) else None
        if {"plant", "service"} <= tables.keys():  # Otherwise the mistake may be in the name of [service].
            service = ServiceConfig.parse(tables["service"]).beside(path.absolute().parent)
    return LoopFile(path.absolute(), name, service)


def without_clashes(files: Sequence[LoopFile], running: Iterable[LoopFile] = ()) -> list[LoopFile]:
    """Of two that clash, the one stays that is running; or else that has a name, or last used its state folder."""
    roster, settled = Roster(), {}
    for file in running:
        roster.add(file)
    for file in sorted(files, key=lambda file: (file.name is None, not _owns_its_state(file))):
        if file.config and (why := roster.objection(file)):
            settled[file.path] = replace(file, config=None, error=path_text(f"{file.path}: {why}"))
        elif file.config:
            roster.add(file)
    return [settled.get(file.path, file) for file in files]


class Roster:
    """What the loops of one daemon have taken."""

    def __init__(self) -> None:
        self._names: dict[str | None, LoopFile] = {}
        self._folders: dict[str | None, LoopFile] = {}
        self._endpoints: dict[str, LoopFile] = {}

    def add(self, file: LoopFile) -> None:
        assert file.service is not None
        self._names[file.name] = self._folders[_real(file.service.state_dir)] = file
        self._endpoints.setdefault(endpoint_of(file.service), file)

    def objection(self, file: LoopFile) -> str | None:
        service = file.service
        assert service is not None
        if file.name and (other := self._names.get(file.name)):
            return f"name: {other.path.name} is called {quoted(file.name)} too; give each loop its own name"
        if service.state_dir and (other := self._folders.get(_real(service.state_dir))):
            return f"service.state_dir: {other.path.name} uses {service.state_dir} too; give each loop its own"
        if (other := self._endpoints.get(endpoint_of(service))) and other.service:
            shared = f"it shares {service.bind} with {other.path.name}"
            if not (file.name and other.name):
                return f"{shared}, so both need a `name`; or give it another service.bind"
            if _real(service.key) != _real(other.service.key):
                return f"{shared}, so both need the same service.key; or give it another service.bind"
        return None


def endpoint_of(service: ServiceConfig) -> str:
    """One form of `bind` for all the loops that share it."""
    scheme, _, address = service.bind.partition("://")
    if scheme == "ipc":
        return service.bind if address.startswith(("@", "*")) else f"ipc://{os.path.realpath(address)}"
    host, _, port = address.rpartition(":")
    host = {"localhost": "127.0.0.1", "*": "0.0.0.0"}.get(host, host)
    return f"tcp://{host}:{port.lstrip('0') or '*'}"


def _files_in(folder: Path) -> list[Path]:
    """Hidden files are editors' locks, or the workings of a mounted volume."""
    try:
        files = [path for path in folder.iterdir() if path.suffix.lower() == ".toml" and not path.name.startswith(".")]
    except OSError as error:
        raise ConfigError(f"{folder}: cannot be read: {error.strerror}") from None
    if not files:
        raise ConfigError(f"{folder}: holds no .toml file; `dapctl init` writes one for each loop")
    return sorted(files)


def _owns_its_state(file: LoopFile) -> bool:
    owner = owner_of(Path(file.service.state_dir)) if file.service and file.service.state_dir else None
    return owner is not None and os.path.realpath(owner) == os.path.realpath(file.path)


def _real(path: str | None) -> str | None:
    return path and os.path.realpath(path)
