"""Stretches of journals that are still being written. A segment is read once, and from then on only what is new."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dapctl_transport.storage import Journal
from dapctl_transport.storage.columns import Excerpt, joined
from dapctl_transport.storage.segment import segment_paths, step_type

_KEPT_SECONDS = 180.0


@dataclass
class _Kept:
    excerpt: Excerpt
    inode: int
    size: int
    used: float = 0.0


class History:
    """For one thread at a time."""

    def __init__(self) -> None:
        self._kept: dict[Path, _Kept] = {}

    def read(self, folder: Path, start: float, end: float) -> Journal:
        """The segments that reach into a stretch of time. Raises OSError or ConfigError."""
        return joined(self._reaching(folder, start, end), folder)

    def last_step(self, folder: Path, until: float) -> float | None:
        """The time of the last one up to then. Raises OSError or ConfigError."""
        written = _written(folder)
        later = [path for path, at in written.items() if at > until]
        for path in reversed([path for path in written if path not in later[1:]]):
            with contextlib.suppress(FileNotFoundError):
                times = _times(self._excerpt(path))
                if len(earlier := times[times <= until]):
                    return float(earlier[-1])
        return None

    def tidy(self) -> None:
        """Forget what nobody is looking at."""
        now = time.monotonic()
        self._kept = {path: kept for path, kept in self._kept.items() if now - kept.used < _KEPT_SECONDS}

    def _reaching(self, folder: Path, start: float, end: float) -> Iterator[Excerpt]:
        written = _written(folder)
        for path in [path for path, at in written.items() if at >= start - 2] or list(written)[-1:]:
            with contextlib.suppress(FileNotFoundError):
                yield (excerpt := self._excerpt(path))
                if (_times(excerpt) > end).any():
                    return

    def _excerpt(self, path: Path) -> Excerpt:
        file, kept = path.stat(), self._kept.get(path)
        if kept is None or kept.inode != file.st_ino or kept.size > file.st_size:  # The folder may have been emptied.
            kept = self._kept[path] = _Kept(Excerpt(path), file.st_ino, file.st_size)
        elif kept.size < file.st_size:
            kept.excerpt.catch_up()
        kept.size, kept.used = file.st_size, time.monotonic()
        return kept.excerpt


def _written(folder: Path) -> dict[Path, float]:
    """When each segment was last written to. It holds no later step, but for the 2 s to which FAT rounds."""
    times = {}
    for path in segment_paths(folder):
        with contextlib.suppress(FileNotFoundError):
            times[path] = path.stat().st_mtime
    return times


def _times(excerpt: Excerpt) -> np.ndarray:
    if excerpt.segment is None:
        return np.empty(0)
    return np.frombuffer(excerpt.packed, step_type(excerpt.segment.config.plant))["time"].copy()
