"""The vectorised kernels against LAPACK, at sizes on both sides of a whole number of lanes."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from aposteriori_fenicsx.arrays.blocks import Blocks
from aposteriori_fenicsx.arrays.dense import padded, triangular_factor
from aposteriori_fenicsx.arrays.ragged import offsets_of

SIZES = [1, 2, 7, 8, 9, 16, 17, 30, 3]


def test_blocks_multiply_and_invert_as_the_whole_matrix_does():
    random, rows = np.random.default_rng(0), offsets_of(SIZES)
    parts = [(root := random.normal(size=(n, n))) @ root.T + np.eye(n) for n in SIZES]
    blocks, x = Blocks.zeros(rows, rows), random.normal(size=rows[-1])
    blocks.values[:] = np.concatenate([part.ravel() for part in parts])
    whole = block_diag(*parts)
    assert blocks @ x == pytest.approx(whole @ x, rel=1e-12)
    assert blocks.quadratic(x) == pytest.approx(np.add.reduceat(x * (whole @ x), rows[:-1]), rel=1e-12)
    assert blocks.inverse() @ x == pytest.approx(np.linalg.solve(whole, x), rel=1e-10)


def test_a_block_does_not_see_its_neighbours_infinite_entries():
    blocks = Blocks.of_diagonal(np.array([2.0, 3.0, np.inf, np.nan]), np.array([0, 2, 4]))
    x = np.array([1.0, 1.0, np.nan, np.inf])
    assert list((blocks @ x)[:2]) == [2, 3]
    assert blocks.quadratic(x)[0] == 5


@pytest.mark.parametrize("count", SIZES)
def test_triangular_factor_is_the_r_of_qr(count):
    columns = np.random.default_rng(count).normal(size=(41, count))
    work, packed = np.full((41, padded(count)), np.nan), np.empty(count * (count + 1) // 2)
    work[:, :count] = columns
    triangular_factor(work, 41, count, packed, np.empty(padded(count)))
    expected = np.linalg.qr(columns, "r")
    assert packed == pytest.approx((np.sign(np.diag(expected))[:, None] * expected)[np.triu_indices(count)], abs=1e-12)
