"""All the loops of some files and folders, or of one endpoint, as their daemons have them now."""

import os
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

from dapctl.arrays import Tree
from dapctl.errors import ConfigError, InputError
from dapctl_transport.client.claim import Claim
from dapctl_transport.client.conversation import NoReply
from dapctl_transport.client.locate import local_endpoint
from dapctl_transport.client.operator import Daemon, Operator
from dapctl_transport.site import MAX_LOOPS, LoopFile, loop_paths, path_text, read_loop, without_clashes

_SECONDS_A_LOOP = 0.003
_MOST_THREADS = 64
_NOT_SERVED = "the daemon does not serve it; `dapctl reload` with its folder adds it"
_STARTING = "the daemon is still restoring it"


@dataclass(frozen=True)
class Seen:
    """One loop. It has a `status` if it is being served, and otherwise an `error` that says why not."""

    name: str
    status: Tree | None
    error: str | None
    file: LoopFile | None
    daemon: Daemon | None
    """The way to it, if a daemon has it."""


class _Door(NamedTuple):
    endpoint: str
    key: Path | None
    server_key: Path | None


class _Entry(NamedTuple):
    door: _Door
    fields: Tree


class Fleet:
    """With no `sources`, the loops are those of `endpoint`; with some, that replaces their `bind`.

    Without `key`, each file's own `service.key` is used. Use it from one thread at a time.
    """

    def __init__(
        self,
        sources: Sequence[Path],
        *,
        endpoint: str | None = None,
        key: Path | None = None,
        server_key: Path | None = None,
        deadline: float = 3.0,
    ) -> None:
        self._sources, self._endpoint, self._keys, self._deadline = sources, endpoint, (key, server_key), deadline
        self._read: dict[Path, tuple[object, LoopFile]] = {}
        self._files: list[LoopFile] = []
        self._clients: dict[_Door, Operator] = {}

    def files(self) -> list[LoopFile]:
        """As they are now. Raises ConfigError for a folder that has none, unless it had some before."""
        try:
            stamps = {path: _stamp(path) for path in loop_paths(self._sources)}
        except ConfigError:
            if not self._files:
                raise
            return self._files
        if stamps != {path: stamp for path, (stamp, _) in self._read.items()}:
            kept = {path: known for path, known in self._read.items() if known[0] == stamps.get(path)}
            self._read = {path: kept.get(path) or (stamp, read_loop(path)) for path, stamp in stamps.items()}
            self._files = without_clashes([file for _, file in self._read.values()])
        return self._files

    def look(self, fields: Sequence[str] | None = None) -> list[Seen]:
        """One request to each endpoint, all at once. With `fields`, the statuses have only those, and the name."""
        files = self.files()
        doors = {file.path: self._door(file) for file in files}
        wanted = [door for door in dict.fromkeys(doors.values()) if isinstance(door, _Door)]
        if not files and self._endpoint:
            wanted = [_Door(self._endpoint, *self._keys)]
        for gone in self._clients.keys() - set(wanted):
            self._clients.pop(gone).close()
        seconds = self._deadline + _SECONDS_A_LOOP * (len(files) or MAX_LOOPS // 10)
        with ThreadPoolExecutor(min(len(wanted), _MOST_THREADS) or 1) as threads:
            replies = dict(zip(wanted, threads.map(lambda door: self._ask(door, seconds, fields), wanted), strict=True))
        return _named_apart(self._matched(files, doors, replies))

    def close(self) -> None:
        while self._clients:
            self._clients.popitem()[1].close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _door(self, file: LoopFile) -> _Door | str:
        """Or why there is none."""
        if file.service is None:
            return _Door(self._endpoint, *self._keys) if self._endpoint else str(file.error)
        own = Path(file.service.key) if file.service.key else None
        keys = self._keys if any(self._keys) and (own or self._endpoint) else (own, None)
        try:
            return _Door(self._endpoint or local_endpoint(file.service), *keys)
        except ConfigError as error:
            return str(error)

    def _ask(self, door: _Door, seconds: float, fields: Sequence[str] | None) -> Tree | str:
        daemon = Daemon(*door, self._sources[0] if self._sources else None)
        try:
            if door not in self._clients:
                self._clients[door] = daemon.client(self._deadline)
            return self._clients[door].loops(round(seconds, 1), status=True, fields=fields)
        except NoReply as silence:
            return daemon.advice(silence)
        except (ConfigError, InputError) as error:
            return str(error)

    def _matched(
        self, files: list[LoopFile], doors: dict[Path, _Door | str], replies: dict[_Door, Tree | str]
    ) -> list[Seen]:
        """A loop is a file's if the daemon read that very path; or else, as in a container, if it has its name."""
        answered = {door: reply for door, reply in replies.items() if not isinstance(reply, str)}
        entries = [_Entry(door, fields) for door, reply in answered.items() for fields in reply["loops"]]
        failed = {each["config_file"]: each for reply in answered.values() for each in reply["failed"]}
        by_path = {os.path.realpath(entry.fields.get("config_file") or ""): entry for entry in entries}
        found = {file.path: entry for file in files if (entry := by_path.get(path_text(os.path.realpath(file.path))))}
        taken = {id(entry) for entry in found.values()}
        free = {(entry.door, entry.fields.get("name")): entry for entry in entries if id(entry) not in taken}
        for file in sorted(files, key=lambda file: file.error is not None):
            door = doors[file.path]
            entry = free.get((door, file.name)) if isinstance(door, _Door) and file.path not in found else None
            if entry and (file.name or Path(entry.fields.get("config_file") or file.path).name == file.path.name):
                found[file.path] = free.pop((entry.door, file.name))
        reasons = {Path(path).name: each["error"] for path, each in failed.items()}
        seen = []
        for file in files:
            reply = replies[door] if isinstance(door := doors[file.path], _Door) else door
            why = file.error or reasons.get(path_text(file.path.name)) or (reply if isinstance(reply, str) else None)
            entry = found.get(file.path)
            seen.append(self._seen(entry, file) if entry else Seen(file.label, None, why or _NOT_SERVED, file, None))
        folders = {os.path.realpath(source) for source in self._sources}
        for entry in free.values():  # One whose file has been taken out of the folder runs until the next reload.
            if not files or os.path.realpath(Path(entry.fields.get("config_file") or "").parent) in folders:
                seen.append(self._seen(entry, None))
        if not files:
            seen += [
                Seen(each["name"] or Path(path).stem, None, each["error"], None, None) for path, each in failed.items()
            ]
            seen += [
                Seen(door.endpoint, None, why, None, None) for door, why in replies.items() if isinstance(why, str)
            ]
        return seen

    def _seen(self, entry: _Entry, file: LoopFile | None) -> Seen:
        fields, path = entry.fields, file.path if file else None
        claim = Claim(fields.get("name"), path, file.config if file else None, steers_only=True)
        name = fields.get("name") or (file.label if file else Path(fields.get("config_file") or "loop").stem)
        daemon = Daemon(*entry.door, path, claim, self._deadline)
        return (
            Seen(name, None, _STARTING, file, daemon)
            if fields.get("starting")
            else Seen(name, fields, None, file, daemon)
        )


def _stamp(path: Path) -> object:
    with suppress(OSError):
        found = path.stat()
        return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
    return None


def _named_apart(seen: list[Seen]) -> list[Seen]:
    """Of two with one name, the one that is being served keeps it."""
    counts: Counter[str] = Counter()
    names = {}
    for place, each in sorted(enumerate(seen), key=lambda pair: pair[1].daemon is None):
        counts[each.name] += 1
        names[place] = each.name if counts[each.name] == 1 else f"{each.name} ({counts[each.name]})"
    return [replace(each, name=names[place]) for place, each in enumerate(seen)]
