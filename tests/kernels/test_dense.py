"""The vectorised kernels against LAPACK, at sizes on both sides of a whole number of lanes."""

import numba
import numpy as np
import pytest
from scipy.linalg import block_diag

from aposteriori_fenicsx.kernels.block_diagonal import BlockDiagonal
from aposteriori_fenicsx.kernels.cursors import at
from aposteriori_fenicsx.kernels.dense import orthogonalise, padded
from aposteriori_fenicsx.kernels.lanes import LANES
from aposteriori_fenicsx.kernels.ragged import offsets_of

SIZES = [1, 2, 7, 8, 9, 16, 17, 30, 3]


def test_blocks_multiply_and_invert_as_the_whole_matrix_does():
    random, rows = np.random.default_rng(0), offsets_of(SIZES)
    parts = [(root := random.normal(size=(n, n))) @ root.T + np.eye(n) for n in SIZES]
    blocks, x = BlockDiagonal.zeros(rows), random.normal(size=rows[-1])
    blocks.values[:] = np.concatenate([part.ravel() for part in parts])
    whole = block_diag(*parts)
    assert blocks @ x == pytest.approx(whole @ x, rel=1e-12)
    assert blocks.quadratic(x) == pytest.approx(np.add.reduceat(x * (whole @ x), rows[:-1]), rel=1e-12)
    assert blocks.inverse() @ x == pytest.approx(np.linalg.solve(whole, x), rel=1e-10)


def test_a_block_does_not_see_its_neighbours_infinite_entries():
    blocks = BlockDiagonal.of_diagonal(np.array([2.0, 3.0, np.inf, np.nan]), np.array([0, 2, 4]))
    x = np.array([1.0, 1.0, np.nan, np.inf])
    assert list((blocks @ x)[:2]) == [2, 3]
    assert blocks.quadratic(x)[0] == 5


@numba.njit
def factor(strips, count, r):
    orthogonalise(at(strips, 0), strips.shape[1], count, at(r, 0), r.shape[1])


def triangular_factor(columns):
    """What lies beyond the matrices is not zero."""
    (height, count), room = columns.shape, padded(columns.shape[1])
    wide, r = np.hstack([columns, np.full((height, room - count), 7.0)]), np.full((room, room), 7.0)
    factor(wide.reshape(height, -1, LANES).swapaxes(0, 1).copy(), count, r)
    return np.triu(r[:count, :count])


@pytest.mark.parametrize("count", SIZES)
def test_triangular_factor_is_the_r_of_qr(count):
    columns = np.random.default_rng(count).normal(size=(42, count))
    expected = np.linalg.qr(columns, "r")
    assert triangular_factor(columns) == pytest.approx(np.sign(np.diag(expected))[:, None] * expected, abs=1e-12)


@pytest.mark.parametrize("count", SIZES[1:])
def test_a_combination_that_vanishes_keeps_the_size_of_rounding(count):
    random = np.random.default_rng(count)
    columns, x = random.normal(size=(42, count)), random.normal(size=count)
    columns -= np.outer(columns @ x, x) / (x @ x)
    assert np.linalg.norm(triangular_factor(columns) @ x) < 1e-13
