import numpy as np
import pytest

from dapctl.practical.identify import banded


@pytest.mark.parametrize(("ticks", "width", "columns"), [(1, 1, 1), (2, 4, 1), (30, 2, 1), (50, 6, 7)])
def test_a_band_is_factored_and_solved_as_its_dense_matrix(version, ticks, width, columns):
    rng = np.random.default_rng(ticks)
    band, table = rng.uniform(-1, 1, (ticks, width)), rng.standard_normal((ticks, columns))
    band[:, 0] += 2 * width
    lower = sum(np.diag(band[: ticks - k, k], -k) for k in range(min(width, ticks)))
    dense = np.linalg.cholesky(lower + np.tril(lower, -1).T)

    root = banded.factor(band)
    assert root[:, 0] == pytest.approx(np.diag(dense))
    assert dense @ banded.solve(root, table.copy()) == pytest.approx(table)
    assert dense.T @ banded.solve_transposed(root, table[:, 0]) == pytest.approx(table[:, 0])


def test_a_band_that_is_not_positive_definite_is_refused(version):
    with pytest.raises(np.linalg.LinAlgError):
        banded.factor(np.array([[1.0, 2.0], [1.0, 0.0]]))
