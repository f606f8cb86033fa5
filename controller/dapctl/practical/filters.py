"""Linear filters along the first axis. scipy.signal has them too, but takes a second to import in every process."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.linalg import lapack

from dapctl.arrays import Array


def recursion(a: ArrayLike, pushes: Array) -> Array:
    """y[t] = a[0] y[t−1] + a[1] y[t−2] + … + pushes[t], from rest."""
    band = np.tile(np.concatenate([[1.0], np.negative(a)]), (len(pushes), 1)).T
    y: Array = lapack.dtbtrs(band, pushes.reshape(len(pushes), -1), uplo="L")[0].reshape(pushes.shape)
    return y


def convolution(impulses: Array, signals: Array) -> Array:
    """y[t] = Σₖ impulses[k] @ signals[t−k], for as many ticks as the signals have."""
    size = fft.next_fast_len(len(impulses) + len(signals), real=True)
    product = np.zeros((size // 2 + 1, impulses.shape[1]), dtype=complex)
    for responses, spectrum in zip(impulses.transpose(2, 0, 1), fft.rfft(signals.T, size), strict=True):
        product += fft.rfft(responses, size, axis=0) * spectrum[:, None]
    y: Array = fft.irfft(product, size, axis=0)[: len(signals)]
    return y


def scan(A: Array, pushes: Array) -> Array:
    """y[t] = A y[t−1] + pushes[t], from rest. A is stable."""
    y, stride = pushes.copy(), 1
    while stride < len(y) and np.abs(A).max(initial=0.0) > 1e-12:
        y[stride:] += y[:-stride] @ A.T
        A, stride = A @ A, 2 * stride
    return y


def filled(table: Array) -> Array:
    """With straight lines across the NaN in each column. One that holds nothing else becomes 0."""
    full, times = np.zeros(table.shape), np.arange(len(table))
    for column, values in zip(full.T, table.T, strict=True):
        if (known := np.isfinite(values)).any():
            column[:] = np.interp(times, times[known], values[known])
    return full
