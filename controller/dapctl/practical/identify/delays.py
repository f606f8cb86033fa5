"""The search for dead times: which run of past moves of each input explains an output best."""

import math
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from dapctl.arrays import Array
from dapctl.practical.identify.likelihood import MAX_DELAY, Covariance, Series
from dapctl.practical.identify.windows import explained_by_windows

Window = tuple[int, int]
"""The dead time and the number of coefficients. With none, the input has no effect."""

_SWEEPS = 3


@dataclass(frozen=True)
class Structure:
    order: int
    windows: tuple[Window, ...]

    @property
    def size(self) -> int:
        return self.order + sum(length for _, length in self.windows)

    def price(self, count: int) -> float:
        """Its description length in nats: the coefficients, and the choice of each dead time."""
        return self.order * _coefficient_price(count) + sum(_window_price(n, count) for _, n in self.windows)

    def moves(self, series: Series) -> Array:
        """The regressors that b multiplies."""
        return np.hstack([series.moves[:, j, delay : delay + n] for j, (delay, n) in enumerate(self.windows)])


class Moments:
    """The Gram matrix of a whitened target, its own past, and every lag of every input. It serves all structures."""

    def __init__(self, series: Series, covariance: Covariance, own: Array, spans: list[range]) -> None:
        """`own` holds the target and then its past. `spans` are the lags to try for each input."""
        columns = [own, *(series.moves[:, j, span.start : span.stop] for j, span in enumerate(spans))]
        table = covariance.whiten(np.hstack(columns))
        gram = table.T @ table
        # The ridge keeps a column that is zero, or a copy of another, from explaining anything.
        gram.flat[:: len(gram) + 1] += 1e-11 * gram.diagonal() + 1e-3 * series.floor
        firsts = accumulate(column.shape[1] for column in columns[:-1])
        self._gram, self._starts = gram, [first - span.start for first, span in zip(firsts, spans, strict=True)]
        self._series, self._spans, self._log_det = series, spans, covariance.log_det

    def best(self, start: Structure) -> tuple[float, Structure, Array]:
        """The penalised loss, the structure and its coefficients, improving one input's window at a time."""
        windows, count = list(start.windows), self._series.count
        tried: dict[tuple[int, Structure], Window] = {}
        for _ in range(_SWEEPS if len(windows) > 1 else 1):
            before = windows[:]
            for j in range(len(windows)):
                windows[j] = 0, 0
                others = j, Structure(start.order, tuple(windows))
                windows[j] = tried[others] = tried.get(others) or self._best_window(*others)
            if windows == before:
                break
        found = Structure(start.order, tuple(windows))
        used = self._columns(found)
        cross = self._gram[0, used]
        coefficients = np.linalg.solve(self._gram[used][:, used], cross).astype(float)
        left = float(self._gram[0, 0] - cross @ coefficients)
        return self._loss(left, found.size) + self._log_det + found.price(count), found, coefficients

    def _columns(self, structure: Structure) -> list[int]:
        runs = [range(s + delay, s + delay + n) for s, (delay, n) in zip(self._starts, structure.windows, strict=True)]
        return [*range(1, 1 + structure.order), *(column for run in runs for column in run)]

    def _loss(self, left: float, size: int) -> float:
        count = self._series.count
        return count / 2 * math.log(max(left / max(count - 2 * size, 1e-9), self._series.floor))

    def _best_window(self, j: int, others: Structure) -> Window:
        span, longest, used = self._spans[j], others.order + 1, self._columns(others)
        if len(span) < longest:
            return 0, 0
        tried = range(self._starts[j] + span.start, self._starts[j] + span.stop)
        left, explained = explained_by_windows(self._gram, used, tried, longest)
        found = [(self._loss(left, len(used)), (0, 0))]
        for length, delay in enumerate(explained.argmax(0).tolist(), 1):
            loss = self._loss(left - explained.item(delay, length - 1), len(used) + length)
            found.append((loss + _window_price(length, self._series.count), (span.start + delay, length)))
        return min(found)[1]


def _coefficient_price(count: int) -> float:
    return math.log(count) / 2


def _window_price(length: int, count: int) -> float:
    return length * _coefficient_price(count) + math.log(MAX_DELAY) if length else 0.0
