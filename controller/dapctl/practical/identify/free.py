"""The entrant that can take any shape: each input's b is a sum of boxes, of any start and width.

An echo is two narrow boxes, and a sensor that averages is a wide one. Boxes are added for as long as each pays for its
description, so the response is as smooth as the data allow. They share the likelihood of the other transfer functions.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from dapctl.arrays import Array
from dapctl.practical.identify.delays import Structure
from dapctl.practical.identify.likelihood import LAGS, MAX_DELAY, Series
from dapctl.practical.identify.transfer import Guess, Transfer, descend, fit_noise, freed

Box = tuple[int, int, int]
"""A drive, the box's first lag, and its width."""

_FEWEST_READINGS = 60
_MOST_BOXES = 16
_ROUNDS = 4
_STEP_ROUNDS = 3
_NEUTRAL_POLE = 0.8
_NEUTRAL_MODES = (1.0,), (1.0, -0.9)
_LASTING = 0.3
_NOTCH = 0.3


@dataclass(frozen=True)
class Boxes(Structure):
    """`windows` only bound the boxes, each of which has one coefficient."""

    boxes: tuple[Box, ...]

    @classmethod
    def of(cls, order: int, boxes: list[Box], drives: int) -> "Boxes":
        ends = [[(first, first + width) for j, first, width in boxes if j == drive] for drive in range(drives)]
        windows = tuple((min(own)[0], max(end for _, end in own) - min(own)[0]) if own else (0, 0) for own in ends)
        return cls(order, windows, tuple(boxes))

    @property
    def size(self) -> int:
        return self.order + len(self.boxes)

    def price(self, count: int) -> float:
        return self.order * math.log(count) / 2 + len(self.boxes) * _box_price(count)

    def moves(self, series: Series) -> Array:
        sums = [series.moves[:, j, first : first + width] @ np.ones(width) for j, first, width in self.boxes]
        return np.column_stack(sums)


def boxes_of(structure: Structure) -> tuple[Box, ...]:
    """What each coefficient of b stands for."""
    if isinstance(structure, Boxes):
        return structure.boxes
    return tuple((j, delay + k, 1) for j, (delay, length) in enumerate(structure.windows) for k in range(length))


def fit_free(series: Series, usual: Transfer, last: Transfer | None, *, search: bool) -> Transfer | None:
    """From the `last` such fit, or from the `usual` one if boxes promise to better that. None if they do not."""
    if usual.series.count < _FEWEST_READINGS or usual.loss == math.inf:
        return None
    # An echo passes for a step of the load after each step of the input, so the search starts with none.
    plain = usual.without_steps
    starts = [descend(fit_noise(last))] if last else []
    if (search or not last) and (found := _chosen(plain)) and found.loss < plain.loss:
        neutral = Structure(1, ((0, 0),) * len(usual.structure.windows))
        lags = (Guess(neutral, modes, np.array([_NEUTRAL_POLE]), 1.0, 0.1).on(series) for modes in _NEUTRAL_MODES)
        starts += [found, *filter(None, map(_chosen, lags))]
    return min(filter(_lasts, map(_climbed, starts)), key=lambda fit: fit.loss, default=None)


def hidden_effects(fit: Transfer) -> Array:
    """For each drive, the largest squared effect that its lags alone would pass where its boxes cancel."""
    effects = np.zeros(len(fit.structure.windows))
    if isinstance(fit.structure, Boxes):
        b = np.zeros((len(effects), LAGS))
        for (j, first, width), height in zip(fit.structure.boxes, fit.coefficients[fit.structure.order :], strict=True):
            b[j, first : first + width] += height
        spread, lags = np.abs(np.fft.rfft(b, 512)), np.abs(np.fft.rfft([1.0, *-fit.a], 512))
        effects = ((spread < _NOTCH * spread[:, :1]) * (spread[:, :1] / (lags + 1e-9)) ** 2).max(1)
    return effects


def _lasts(fit: Transfer) -> bool:
    """Boxes that nearly cancel stand in for a smooth load, and leave the steady gain and its sign to chance.

    So do boxes that reach the last lag: the response goes on beyond them.
    """
    drives, firsts, widths = np.transpose(boxes_of(fit.structure))
    if (firsts + widths).max() > MAX_DELAY:
        return False
    areas = widths * fit.coefficients[fit.structure.order :]
    return bool((np.abs(np.bincount(drives, areas)) >= _LASTING * np.bincount(drives, np.abs(areas))).all())


def _climbed(fit: Transfer) -> Transfer:
    for _ in range(_ROUNDS):
        fit = freed(descend(fit_noise(fit), 2), _STEP_ROUNDS, 1)
        if (
            (other := _chosen(fit)) is None
            or other.structure == fit.structure
            or other.loss > fit.loss
            or not _lasts(other)
        ):
            break
        fit = other
    return fit


def _chosen(fit: Transfer) -> Transfer | None:
    """The boxes that the fit's linearisation favours, by forward selection. None if it favours none."""
    series, order, drives, lags = fit.series, fit.structure.order, len(fit.structure.windows), fit.series.longest_lag
    if fit.loss == math.inf:
        return None
    own = series.changes(fit.covariance.smoothed(fit.innovations), order)
    own[:, 0] = fit.errors + np.hstack([own[:, 1:], fit.structure.moves(series)]) @ fit.coefficients
    table = fit.covariance.whiten(np.hstack([own, series.moves[..., :lags].reshape(len(own), -1)]))
    gram = table.T @ table
    gram.flat[:: len(gram) + 1] += 1e-9 * gram.diagonal() + 1e-3 * series.floor

    def columns(boxes: list[Box]) -> Array:
        picks = np.eye(len(gram), order + len(boxes), -1)
        picks[:, order:] = 0.0
        for column, (j, first, width) in zip(picks.T[order:], boxes, strict=True):
            column[1 + order + j * lags + first :][:width] = 1.0
        return picks

    def left_by(boxes: list[Box]) -> Array:
        cross = gram @ (picks := columns(boxes))
        left: Array = gram - cross @ np.linalg.solve(picks.T @ cross, cross.T)
        return left

    def best_beside(boxes: list[Box]) -> Box | None:
        left = left_by(boxes)
        (explained, start, width), j = max(
            (_best_box(left, gram, 1 + order + j * lags, lags), j) for j in range(drives)
        )
        rest = max(left[0, 0] - explained, series.count * series.floor)
        pays = series.count / 2 * math.log(max(left[0, 0] / rest, 1.0)) > _box_price(series.count)
        return (j, start, width) if pays else None

    boxes: list[Box] = []
    while len(boxes) < _MOST_BOXES and (box := best_beside(boxes)):
        boxes.append(box)
    for _ in range(len(boxes)):  # The first were chosen before the others were known.
        boxes = [*boxes[1:], *filter(None, [best_beside(boxes[1:])])]
    if not boxes:
        return None
    picks = columns(boxes := sorted(boxes))
    coefficients = np.linalg.solve(picks.T @ gram @ picks, picks.T @ gram[0]).astype(float)
    return replace(fit, structure=Boxes.of(order, boxes, drives), coefficients=coefficients)


def _best_box(left: Array, gram: Array, first: int, lags: int) -> tuple[float, int, int]:
    """The sum of squares that it explains, its start and its width, among the `lags` columns from `first` on."""
    part = slice(first, first + lags)
    cross, sums = np.zeros(lags + 1), np.zeros((lags + 1, lags + 1))
    cross[1:], sums[1:, 1:] = left[0, part].cumsum(), left[part, part].cumsum(0).cumsum(1)
    squares = sums.diagonal() + sums.diagonal()[:, None] - 2 * sums
    explained = np.triu((cross - cross[:, None]) ** 2 / (np.abs(squares) + 1e-7 * gram[first, first]))
    start, end = divmod(int(explained.argmax()), lags + 1)
    return float(explained[start, end]), start, end - start


def _box_price(count: int) -> float:
    """Its coefficient, its start and its width."""
    return math.log(count) / 2 + 2 * math.log(LAGS)
