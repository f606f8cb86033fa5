"""The disturbances as they are now: their size, and the measure by which a reading counts as surprising."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from dapctl.arrays import Array
from dapctl.practical.identify.fit import Fit

_RECENT = 512
_FLOOR = 1e-3
"""No disturbance counts as surprising if it is below this share of the signal's spread."""


@dataclass(frozen=True)
class Noise:
    """In scaled coordinates."""

    covariance: Array
    gauge: Array
    """gauge @ w has unit covariance or less; less in directions that the noise seems to spare."""
    whitener: Array
    """whitener @ w has unit covariance. It has a row for each direction that the noise really moves."""

    @classmethod
    def of(cls, fit: Fit, residuals: Array, count: int) -> Self:
        recent, dx = residuals[-_RECENT:], len(fit.noise)
        covariance = fit.noise
        if count > _RECENT:
            covariance = (recent.T @ recent + 8 * dx * covariance) / (len(recent) + 8 * dx)
        # Few samples understate the small eigenvalues of a covariance.
        padding = max(dx / count, 0.002) * np.diag(covariance) + _FLOOR**2
        shares, vectors = linalg.eigh(covariance, covariance + np.diag(padding))
        live = shares > 0.3
        return cls(covariance, vectors.T, vectors.T[live] / np.sqrt(shares[live, None]))
