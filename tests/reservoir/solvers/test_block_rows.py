"""The product and the incomplete factors, against dense algebra."""

from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI

from aposteriori_fenicsx.kernels.ragged import offsets_of
from aposteriori_fenicsx.parallel.layout import Layout
from aposteriori_fenicsx.reservoir.solvers.block_rows import BlockPattern, BlockRows, IncompleteFactors

COUNT = 12


def scaled_matrix(m):
    """The blocks' graph has triangles, their diagonals have zeros, and the units of the equations differ widely."""
    random = np.random.default_rng(m)
    linked = random.random((COUNT, COUNT)) < 0.3
    linked |= linked.T | np.eye(COUNT, dtype=bool)
    blocks = random.normal(size=(COUNT, COUNT, m, m)) * linked[:, :, None, None]
    blocks[np.diag_indices(COUNT)] = 12 * np.roll(np.eye(m), 1, axis=0)
    (rows, columns), scales = np.nonzero(linked), 10 ** random.uniform(-20, 20, (COUNT, m))
    entries, starts = np.zeros((m, len(rows) + 3, m)), offsets_of(linked.sum(axis=1))
    entries[:, : len(rows)] = (blocks[rows, columns] / scales[rows, :, None]).transpose(2, 0, 1)
    parts = (starts, np.flatnonzero(rows == columns), starts[1:], columns)
    pattern = BlockPattern._make(part.astype(np.uint32) for part in parts)
    return BlockRows(Layout.of_owned(MPI.COMM_SELF, COUNT), pattern, entries, scales), blocks, linked


def dense(blocks):
    return blocks.swapaxes(1, 2).reshape(COUNT * blocks.shape[2], -1)


@pytest.mark.parametrize("m", [3, 5])
def test_the_factors_multiply_to_the_matrix_on_its_pattern(m):
    rows, blocks, linked = scaled_matrix(m)
    x, product = np.random.default_rng(0).normal(size=(2, COUNT * m))
    x.flags.writeable = False
    rows.mult(None, SimpleNamespace(array_r=x), SimpleNamespace(array_w=product))
    assert product == pytest.approx(dense(blocks) @ x, abs=1e-12)

    factors, inverse = IncompleteFactors(rows), np.empty((COUNT * m, COUNT * m))
    factors.renew()
    for unit, column in zip(np.eye(COUNT * m), inverse, strict=True):
        factors.solve(unit, column)
    kept = np.kron(linked, np.ones((m, m)))
    assert np.linalg.inv(inverse.T) * kept == pytest.approx(dense(blocks), abs=1e-5)
