"""Cholesky factors of banded matrices. Row t of a band holds the entries (t, t), (t + 1, t), … of its matrix.

On bands this narrow LAPACK spends most of its time on calls, so C does the work if it was compiled at install.
"""

import numpy as np
from scipy.linalg import lapack

from dapctl.arrays import Array
from dapctl.compiled import extension

_C = extension("dapctl.practical.identify._banded")


def factor(band: Array) -> Array:
    """L, with L Lᵀ the matrix. The band is overwritten. Raises LinAlgError."""
    if _C:
        root, failed = band, not _C.factor(band)
    else:
        transposed, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        root = transposed.T
    if failed:
        raise np.linalg.LinAlgError("the banded matrix is not positive definite")
    return root


def solve(root: Array, table: Array) -> Array:
    """L⁻¹ table. The table may be overwritten."""
    if _C:
        _C.solve(root, table := np.ascontiguousarray(table))
        return table
    solved: Array = lapack.dtbtrs(root.T, table, uplo="L", overwrite_b=1)[0]
    return solved


def solve_transposed(root: Array, vector: Array) -> Array:
    """L⁻ᵀ vector."""
    solved: Array = lapack.dtbtrs(root.T, vector[:, None], uplo="L", trans="T")[0][:, 0]
    return solved
