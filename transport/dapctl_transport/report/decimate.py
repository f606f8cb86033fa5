"""Long signals in few points, without losing a spike."""

from dataclasses import dataclass

import numpy as np

from dapctl.arrays import Array, Indices

_NO_GAPS = np.zeros(0, dtype=np.intp)


@dataclass(frozen=True)
class Envelope:
    """The least, mean and greatest value in each bucket of steps; NaN for a bucket that has none."""

    at: Array
    low: Array
    mean: Array
    high: Array


def envelope(at: Array, values: Array, buckets: int, gaps: Indices = _NO_GAPS) -> Envelope:
    """`gaps` are the steps that no line may lead to."""
    starts = np.union1d(np.linspace(0, len(at), buckets, endpoint=False).astype(int), gaps)
    values = np.array(values, dtype=float)
    known = np.isfinite(values)
    values[~known] = np.nan
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    values[~known] = 0.0
    counts = np.add.reduceat(known, starts, dtype=float)
    mean = np.add.reduceat(values, starts) / np.where(counts > 0, counts, np.nan)
    ends = np.append(starts[1:], len(at)) - 1
    breaks = np.searchsorted(starts, gaps)
    return Envelope(*(np.insert(part, breaks, np.nan) for part in ((at[starts] + at[ends]) / 2, low, mean, high)))
