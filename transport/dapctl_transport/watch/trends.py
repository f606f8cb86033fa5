"""What the last few minutes of samples looked like."""

import math
from collections import deque
from collections.abc import Callable

from dapctl.arrays import Tree
from dapctl_transport.watch.feed import Sample

Trace = Callable[[Tree], float | None]
"""Picks one number from a status."""

_KEPT = 300
_RATE_SAMPLES = 8
_BLOCKS = "▁▂▃▄▅▆▇█"
_ASCII_BLOCKS = "_.-~=*^#"


class Trends:
    def __init__(self) -> None:
        self.samples: deque[Sample] = deque(maxlen=_KEPT)
        self.heard: Sample | None = None
        """The last sample that had a status."""

    def add(self, sample: Sample) -> None:
        if sample.status:
            if self.heard and self.heard.status and _shape(self.heard.status) != _shape(sample.status):
                self.samples.clear()  # Another plant has taken over the endpoint.
            self.heard = sample
        self.samples.append(sample)

    def rate(self) -> float | None:
        """Steps a second, lately."""
        known = [(s.time, s.status["steps"]) for s in list(self.samples)[-_RATE_SAMPLES:] if s.status]
        if len(known) < 2 or known[-1][0] <= known[0][0]:
            return None
        return float(max(known[-1][1] - known[0][1], 0) / (known[-1][0] - known[0][0]))

    def sparkline(self, pick: Trace, width: int, ascii_only: bool) -> str:
        """The newest `width` samples, each scaled between the least and the greatest of them; blank where unknown."""
        values = [pick(s.status) if s.status else None for s in list(self.samples)[-width:]]
        known = [value for value in values if value is not None and math.isfinite(value)]
        low, high = min(known, default=0.0), max(known, default=0.0)
        blocks = _ASCII_BLOCKS if ascii_only else _BLOCKS
        levels = {value: round((value - low) / (high - low) * 7) if high > low else 3 for value in known}
        return "".join(blocks[levels[v]] if v is not None and v in levels else " " for v in values).rjust(width)


def _shape(status: Tree) -> tuple[int, int, int]:
    return status["plant"]["states"], status["plant"]["inputs"], status["plant"].get("disturbances", 0)
