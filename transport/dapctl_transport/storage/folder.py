"""The state folder. Checkpoint N is the state at the start of journal segment N; a clean stop adds a last one."""

import itertools
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Self

from dapctl.checkpoint import Checkpoint, DamagedError, checkpoint_path, doubt, numbered, write_atomically
from dapctl.config import Config
from dapctl.config.signals import printable, renamed
from dapctl.errors import ConfigError
from dapctl.loop.engine import Engine
from dapctl.profiles import make_engine
from dapctl_transport.storage.lock import lock, post_endpoint
from dapctl_transport.storage.mark import Mark, read_mark, write_mark
from dapctl_transport.storage.owner import note_owner, other_owner
from dapctl_transport.storage.playback import Playback
from dapctl_transport.storage.segment import Segment, StorageError

KEPT_CHECKPOINTS = 3


@dataclass
class Recovered:
    engine: Engine
    run: str | None = None
    source: Path | None = None
    """The file that it came from, or None for a fresh start."""
    damage: list[str] = field(default_factory=list)
    """What was found damaged on the way."""
    loss: str | None = None
    """What is missing from this state, if anything is known to be."""
    mode_edited: bool = False
    """The configuration has been given another `learning.mode` since."""
    doubt: str | None = None
    """Why it may be another loop's."""


class StateFolder:
    """The folder `service.state_dir`, created if need be, and locked while this is open."""

    def __init__(self, config: Config) -> None:
        if config.service.state_dir is None:
            raise ConfigError(
                'service.state_dir: is required, as the place for what is learned; set it to "state", say'
            )
        self.config, self.path = config, Path(config.service.state_dir)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = lock(self.path / "lock", f"the state folder {self.path}")
        except StorageError:
            raise
        except OSError as error:
            raise StorageError(f"service.state_dir: {self.path} cannot be used: {error.strerror}") from None
        for leftover in self.path.glob(".*.partial"):
            leftover.unlink()
        # Files that were set aside count too, so that no number is used twice.
        taken = (re.match(r"(?:checkpoint|journal)-(\d+)", path.name) for path in self.path.iterdir())
        self.numbers = itertools.count(1 + max((int(match[1]) for match in taken if match), default=0))

    def replay_bytes(self) -> int:
        """The size of the journal that `recover` will have to replay, if nothing is damaged."""
        with suppress(OSError, ValueError):
            number, path = max(numbered(self.path, ".jnl").items())
            if number >= max(numbered(self.path, ".ckpt"), default=0):
                return path.stat().st_size
        return 0

    def recover(self, pause: Callable[[], object] = lambda: None) -> Recovered:
        """The newest state that can be rebuilt, ready for any tick. Raises ConfigError if it is another plant's.

        Where an operator's command may have been lost, it is in manual. `pause` is called all through a replay.
        """
        found, mark = self._newest(pause), read_mark(self.path)
        if mark is Mark.UNSTORED:
            found.loss = "a command could not be stored before the restart"
        elif mark is Mark.MANUAL and found.engine.mode != "manual" and not found.mode_edited:
            found.loss = found.loss or "the loop was in manual, but the record of that is missing"
        if found.loss:
            found.engine.set_mode("manual")
            write_mark(self.path, Mark.MANUAL)  # The damaged files are set aside by now, and would warn nobody again.
        elif mark is Mark.BEHIND:
            found.loss = "the last steps before the restart could not be stored, though every command was"
        found.engine.resume()
        if not found.doubt:
            note_owner(self.path, self.config)
        return found

    def save(self, engine: Engine) -> Path:
        """Write the checkpoint that the next daemon starts from."""
        path = self.store(next(self.numbers), Checkpoint.of(engine).encode())
        if read_mark(self.path):
            write_mark(self.path, Mark.MANUAL if engine.mode == "manual" else Mark.AUTO)
        return path

    def store(self, number: int, checkpoint: bytes) -> Path:
        path = checkpoint_path(self.path, number)
        write_atomically(path, checkpoint)
        for old in list(numbered(self.path, ".ckpt").values())[:-KEPT_CHECKPOINTS]:
            old.unlink(missing_ok=True)
        return path

    def trim_journal(self, size: float) -> None:
        """Drop the oldest segments until the rest take at most `size` bytes. The newest always stays."""
        newest_first = list(numbered(self.path, ".jnl").values())[::-1]
        totals = list(itertools.accumulate(path.stat().st_size for path in newest_first))
        for path, total in zip(newest_first[1:], totals[1:], strict=True):
            if total > size:
                path.unlink()

    def post(self, endpoint: str) -> None:
        """Tell local commands where the folder's daemon listens."""
        post_endpoint(self._lock, endpoint)

    def close(self) -> None:
        self._lock.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _newest(self, pause: Callable[[], object]) -> Recovered:
        checkpoints, segments = numbered(self.path, ".ckpt"), numbered(self.path, ".jnl")
        damage: list[str] = []
        found, torn, replay = None, False, partial(self._replay, pause=pause)
        for number in sorted(checkpoints.keys() | segments.keys(), reverse=True):
            for path, read in (checkpoints.get(number), self._restore), (segments.get(number), replay):
                known = len(damage)
                try:
                    found = read(path, damage) if path else found
                except DamagedError as error:
                    assert path is not None
                    damage.append(f"{path.name}: {error}; set aside as {_set_aside(path).name}")
                except ConfigError as error:
                    raise ConfigError(f"{path}: {error}") from None
                torn |= path == segments.get(number) and len(damage) > known
            if found:
                break
        found = found or Recovered(make_engine(self.config), damage=damage)
        # A sound journal holds all that a damaged checkpoint did.
        if torn or (damage and found.source not in segments.values()):
            found.loss = f"the state folder was damaged, and all after step {found.engine.steps:,} is lost"
        return found

    def _restore(self, path: Path, damage: list[str]) -> Recovered:
        return self._moved(Checkpoint.decode(path.read_bytes()), path, damage)

    def _replay(self, path: Path, damage: list[str], pause: Callable[[], object]) -> Recovered:
        """Under the configuration that it was written with; only then is the state moved to today's."""
        playback = Playback(Segment(path))
        try:
            if fault := playback.run_to_end(pause):
                damage.append(f"{path.name}: {fault}; the steps after step {playback.engine.steps} are lost")
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:  # It must not keep the daemon down.
            raise DamagedError(f"it cannot be replayed ({type(error).__name__}: {error})") from error
        return self._moved(Checkpoint.of(playback.engine, playback.run), path, damage)

    def _moved(self, stored: Checkpoint, path: Path, damage: list[str]) -> Recovered:
        edited = stored.config.learning.mode != self.config.learning.mode
        engine = stored.engine(self.config)
        return Recovered(engine, stored.run, path, damage, mode_edited=edited, doubt=self._doubt(stored.config))

    def _doubt(self, old: Config) -> str | None:
        """Raises ConfigError where there is no doubt: it is another file's, and that measures other things."""
        new, why = self.config, doubt(old, self.config)
        if not (old.name and new.name) and (owner := other_owner(self.path, new)):
            theirs = f"it was last used by {printable(str(owner))}"
            if len(renamed(old.plant.x_signals, new.plant.x_signals)) == new.plant.states:
                raise ConfigError(f"{theirs}, which measures other signals; give each loop its own state_dir")
            why = why or f"{theirs} (give the two files one `name` if they are one loop)"
        return why and f"the state folder may be another loop's: {why}; if it is, name another state_dir and restart"


def _set_aside(path: Path) -> Path:
    names = (path.with_name(f"{path.name}.damaged{count or ''}") for count in itertools.count())
    return path.rename(next(name for name in names if not name.exists()))
