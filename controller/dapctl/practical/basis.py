"""A small basis for the paper's long sum: Σ M[h] ŵ[t−h] becomes M λ[t], where λ[t] = A λ[t−1] + B ŵ[t]."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dapctl.arrays import Array, Spectrum
from dapctl.practical.spectra import resolvent


@dataclass(frozen=True)
class Basis:
    A: Array
    B: Array

    @classmethod
    def of(cls, poles: Array, channels: Array) -> Self:
        """Orthonormal filters (Takenaka and Malmquist) on each row of `channels` @ ŵ. A pole at 0 is a plain delay.

        Each filter is a first-order lag, and hands its input on to the next through an all-pass with the same pole.
        """
        count = len(poles)
        rows, signal = np.zeros((count, count + 1)), np.eye(count + 1)[-1]
        for k, (pole, last) in enumerate(zip(poles, np.eye(count, count + 1), strict=True)):
            root = np.sqrt(1 - pole**2)
            rows[k], signal = pole * last + root * signal, root * last - pole * signal
        return cls(
            *(
                np.kron(*pair).astype(float)
                for pair in ((rows[:, :-1], np.eye(len(channels))), (rows[:, -1:], channels))
            )
        )

    def spectrum(self, frequencies: Array) -> Spectrum:
        """From ŵ to λ."""
        z = np.exp(1j * frequencies)
        if not len(self.A):
            return np.zeros((len(z), *self.B.shape), dtype=complex)
        filtered: Spectrum = z[:, None, None] * resolvent(np.eye(len(self.A)), self.A, z, self.B[None])
        return filtered
