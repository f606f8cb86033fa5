"""How much of a target each run of neighbouring regressors explains. C does the work if it was compiled at install."""

import math

import numpy as np

from dapctl.arrays import Array
from dapctl.compiled import extension

_C = extension("dapctl.practical.identify._windows")
_RIDGE = 1e-9


def explained_by_windows(gram: Array, used: list[int], tried: range, longest: int) -> tuple[float, Array]:
    """Column 0 of the Gram matrix is the target. Raises LinAlgError.

    Returns the sum of squares that the `used` columns leave, and a table of how much of that each run of the `tried`
    ones explains: a row for each first column, and a column for each length up to `longest`.
    """
    if _C:
        explained = np.empty((len(tried) - longest + 1, longest))
        rest: float = _C.fill(gram, used, tried.start, explained)
        if math.isnan(explained.sum()):
            raise np.linalg.LinAlgError("the Gram matrix is not positive definite")
        return rest, explained
    columns = np.array([0, *tried])
    cross = gram[used][:, columns]
    left = gram[np.ix_(columns, columns)] - cross.T @ np.linalg.solve(gram[used][:, used], cross)
    runs = 1 + np.arange(len(tried) - longest + 1)[:, None] + np.arange(longest)
    ridge = _RIDGE * np.diag(gram)[columns][runs][..., None] * np.eye(longest)
    # In a triangular factor, each further coefficient of a window explains the square of one more entry.
    roots = np.linalg.cholesky(left[runs[:, :, None], runs[:, None, :]] + ridge)
    return float(left[0, 0]), np.cumsum(np.linalg.solve(roots, left[runs, :1])[..., 0] ** 2, axis=1)
