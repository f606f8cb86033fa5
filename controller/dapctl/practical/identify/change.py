"""Whether the plant has changed, when, and in which part. Only what was known of that part is forgotten."""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array, Tree
from dapctl.practical.identify.fit import centred_rows, column_scales
from dapctl.practical.identify.history import Archive
from dapctl.practical.settings import Settings

_EVIDENCE = 14.0
"""Log odds needed for a change of the load."""
_FURTHER_EVIDENCE = 10.0
"""And more for each wider explanation, since forgetting is costly."""
_SHORTEST = 3
_ROWS_TO_TELL = 8
"""With fewer rows than this for each input, one input's change cannot be told from that of them all."""
_LEAST_MISFIT = (0.0, 0.1, 0.5)
"""A wider change must also matter: it must explain this many noise variances a tick."""


@dataclass(frozen=True)
class Change:
    what: str
    before: Archive
    """What still holds of the data before it."""
    first: int
    """The first regression row after it."""


def find_change(archive: Archive, rows: Array, last: Tree, lags: int, settings: Settings) -> Change | None:
    """Test recent rows as the start of a change, by the Bayes factor of extra regressors from there on.

    `last` is the plan in use. The test is on a model of `lags`; the archive and the rows are the deepest model's.
    """
    dx, count = settings.plant.states, archive.count + len(rows)
    longest = min(len(rows), count - 2 * lags * (dx + settings.plant.inputs))
    if longest < _SHORTEST:
        return None
    # No one row may count for much: heavy tails and lone kicks are not changes.
    own = rows[:, settings.columns(last["lags"])]
    surprise = np.linalg.norm(_residuals(last, own), axis=1)
    weighted = rows * (settings.noise_bound / np.maximum(surprise, settings.noise_bound))[:, None]
    used = settings.columns(lags)
    found = _test(
        Archive(archive.rows[:, used], archive.count),
        weighted[:, used],
        longest,
        last["gauge"],
        settings.with_lags(lags),
    )
    if found is None:
        return None
    index, span, doubtful = found
    explanations = _explanations(settings.with_lags(settings.depth))
    what, columns, width = explanations[index]
    if width == 1 and span < _ROWS_TO_TELL * settings.plant.inputs:
        what, columns, _ = explanations[-2]
    # The date is only known to within a span, so the rows in doubt go to neither side.
    before = archive.plus(rows[: len(rows) - doubtful])
    whole = len(columns) == rows.shape[1] - dx
    return Change(what, before.emptied() if whole else _without(before, columns), len(rows) - span)


def _residuals(plan: Tree, rows: Array) -> Array:
    """The residuals of regression rows under a plan's model, in noise sizes."""
    dx = len(plan["gauge"])
    residuals: Array = (rows[:, -dx:] - np.roll(rows[:, :-dx], -1, axis=1) @ plan["model"].T) @ plan["gauge"].T
    return residuals


def _test(
    archive: Archive, weighted: Array, longest: int, gauge: Array, settings: Settings
) -> tuple[int, int, int] | None:
    """The number of the best explanation, how many of the last rows it covers, and how many it may cover."""
    dx, count = settings.plant.states, archive.count + len(weighted)
    pooled = archive.plus(weighted)
    scale = column_scales(pooled, settings)
    centre = centred_rows(pooled.rows)[0]

    def split(table: Array) -> tuple[Array, Array]:
        shifted = table[:, 1:] - np.outer(table[:, 0], centre)
        return np.c_[table[:, 0], (shifted / scale)[:, :-dx]], shifted[:, -dx:] @ gauge.T

    Z, Y = split(pooled.rows)
    inverse = np.linalg.inv(Z.T @ Z + 1e-9 * count * np.eye(Z.shape[1]))
    coefficients = inverse @ Z.T @ Y
    usual = ((Y - Z @ coefficients) ** 2).sum() / count
    Z, Y = split(weighted[::-1][:longest])
    E = Y - Z @ coefficients

    spans = np.unique(np.geomspace(_SHORTEST, longest, 1 + int(5 * np.log(longest / _SHORTEST))).round().astype(int))
    pieces = np.split(np.c_[Z, E], spans)[:-1]
    moments, p = np.cumsum([piece.T @ piece for piece in pieces], axis=0), Z.shape[1]
    G, scores, energy = moments[:, :p, :p], moments[:, :p, p:], np.einsum("kii->k", moments[:, p:, p:])
    information = G - G @ inverse @ G

    best, found = 0.0, None
    for index, (_, columns, width) in enumerate(_explanations(settings)):
        precision = information[:, columns][:, :, columns] + np.eye(len(columns))
        shifts = np.linalg.solve(precision, scores[:, columns])
        explained = (scores[:, columns] * shifts).sum((1, 2))
        # If the noise itself has grown, evidence counts in the new noise's terms.
        explained /= np.maximum(1.0, (energy - explained) / (dx * np.maximum(spans - len(columns) / 2, 1)))
        explained[explained < _LEAST_MISFIT[width] * spans * (1 - spans / count)] = 0.0
        if width:
            # A model that is too simple can always be bettered on part of the data. It must have got worse there.
            rise = energy - usual * (spans - np.sqrt(2 * spans / dx))
            explained[rise < explained / 2 * (1 - spans / count)] = 0.0
        price = dx / 2 * np.linalg.slogdet(precision)[1] + _EVIDENCE + width * _FURTHER_EVIDENCE
        k = int((explained / 2 - price).argmax())
        if explained[k] / 2 > price[k]:
            effect = (
                Z[:, columns] * (np.arange(longest) < spans[k])[:, None] - Z @ inverse @ G[k][:, columns]
            ) @ shifts[k]
            odds = explained[k] / 2 / _redundancy(E - effect, effect) - price[k]
            if odds > best:
                best, found = odds, (index, int(spans[k]), int(spans[min(k + 1, len(spans) - 1)]))
    return found


def _redundancy(left: Array, effect: Array) -> float:
    """How many rows count as one, if what is `left` unexplained along the `effect` repeats itself from row to row."""
    along = left @ np.linalg.svd(effect, full_matrices=False)[2][0]
    repeat = float(np.clip(along[1:] @ along[:-1] / (along @ along + len(along) / 4), 0.0, 0.95))
    return (1 + repeat) / (1 - repeat)


def _explanations(settings: Settings) -> list[tuple[str, list[int], int]]:
    """Each has a name, the regressors whose coefficients change, and how wide it is."""
    plant = settings.plant
    first, end = 1 + plant.lags * plant.states, 1 + plant.lags * (plant.states + plant.inputs)
    found = [("the load has changed", [0], 0)]
    found += [
        (f"the effect of u[{i}] has changed", [0, *range(first + i, end, plant.inputs)], 1) for i in range(plant.inputs)
    ]
    if plant.inputs > 1:
        found.append(("the effect of the inputs has changed", [0, *range(first, end)], 1))
    return [*found, ("the dynamics have changed", list(range(end)), 2)]


def _without(archive: Archive, columns: list[int]) -> Archive:
    """What the rows say if the coefficients of `columns` may be anything."""
    rows = archive.rows
    sizes = np.linalg.norm(rows, axis=0) + 1e-300
    for column in columns:
        size = np.linalg.norm(rows[:, column])
        if size > 1e-10 * sizes[column]:
            rows = rows - np.outer(rows[:, column], rows[:, column] @ rows / size**2)
    rows = rows.copy()
    rows[:, columns] = 0.0
    return Archive(rows, archive.count - len(columns))
