"""The search for dead times: which run of past moves of each input explains an output best."""

import math
from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array, Indices
from dapctl.practical.identify.likelihood import MAX_DELAY, Covariance, Series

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
        self._gram = gram + np.diag(1e-11 * np.diag(gram) + 1e-3 * series.floor)
        self._starts = np.cumsum([column.shape[1] for column in columns])[:-1] - [span.start for span in spans]
        self._series, self._spans, self._log_det = series, spans, float(covariance.log_spreads.sum())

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
        coefficients = np.linalg.solve(self._gram[np.ix_(used, used)], self._gram[used, 0])
        left = self._gram[0, 0] - self._gram[0, used] @ coefficients
        return float(self._loss(left, found.size)) + self._log_det + found.price(count), found, coefficients

    def _columns(self, structure: Structure) -> Indices:
        runs = [range(s + delay, s + delay + n) for s, (delay, n) in zip(self._starts, structure.windows, strict=True)]
        return np.array([*range(1, 1 + structure.order), *(column for run in runs for column in run)])

    def _loss(self, left: Array, size: Indices | int) -> Array:
        count = self._series.count
        loss: Array = count / 2 * np.log(np.maximum(left / np.maximum(count - 2 * size, 1e-9), self._series.floor))
        return loss

    def _best_window(self, j: int, others: Structure) -> Window:
        span, longest, gram, used = self._spans[j], others.order + 1, self._gram, self._columns(others)
        if len(span) < longest:
            return 0, 0
        tried = np.array([0, *(self._starts[j] + np.array(span))])
        cross = gram[np.ix_(used, tried)]
        left = gram[np.ix_(tried, tried)] - cross.T @ np.linalg.solve(gram[np.ix_(used, used)], cross)
        runs = 1 + np.arange(len(span) - longest + 1)[:, None] + np.arange(longest)
        ridge = 1e-9 * np.diag(gram)[tried][runs][..., None] * np.eye(longest)
        # In a triangular factor, each further coefficient of a window explains the square of one more entry.
        roots = np.linalg.cholesky(left[runs[:, :, None], runs[:, None, :]] + ridge)
        explained = np.cumsum(np.linalg.solve(roots, left[runs, :1])[..., 0] ** 2, axis=1)
        lengths = np.arange(1, longest + 1)
        prices = [_window_price(n, self._series.count) for n in range(1, longest + 1)]
        losses = self._loss(left[0, 0] - explained, others.size + lengths) + prices
        delay, length = np.unravel_index(losses.argmin(), losses.shape)
        if losses.min() >= self._loss(left[0, 0], others.size):
            return 0, 0
        return span.start + int(delay), int(length) + 1


def _coefficient_price(count: int) -> float:
    return math.log(count) / 2


def _window_price(length: int, count: int) -> float:
    return length * _coefficient_price(count) + math.log(MAX_DELAY) if length else 0.0
