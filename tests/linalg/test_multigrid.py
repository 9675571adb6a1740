"""Multigrid on five-point matrices, against SciPy's direct solver. Run as a script, it checks the same on each rank."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.sparse import diags_array, eye_array, kron
from scipy.sparse.linalg import spsolve

from aposteriori_fenicsx.linalg import krylov
from aposteriori_fenicsx.linalg.distributed_csr import DistributedCSR, local_columns
from aposteriori_fenicsx.linalg.multigrid import Multigrid
from aposteriori_fenicsx.linalg.petsc_arrays import to_vector
from aposteriori_fenicsx.parallel.layout import Layout

# Cells a side; the coupling across the ranks' strips over that along them; the spread of log10 K; the scale of K.
CASES = [(40, 1, 0, 1), (160, 1, 0, 1e-18), (80, 1e4, 0, 1), (80, 1e-4, 0, 1), (80, 1, 2, 1), (1, 1, 0, 1)]


def diffusion(side, ratio, spread, scale):
    line, random = diags_array([1.0, -1.0], offsets=[0, -1], shape=(side + 1, side)), np.random.default_rng(0)
    slopes = kron(eye_array(side), line), np.sqrt(ratio) * kron(line, eye_array(side))
    return sum(g.T @ diags_array(scale * 10 ** random.normal(0, spread, g.shape[0])) @ g for g in slopes).tocsr()


def check(comm, case):
    matrix = diffusion(*case)
    offsets = matrix.shape[0] * np.arange(comm.size + 1) // comm.size
    own = slice(*offsets[comm.rank : comm.rank + 2])
    layout, columns = local_columns(offsets, comm, matrix[own].indices.astype(np.int64))
    rows = DistributedCSR.of_compressed(layout, matrix[own].indptr, columns, matrix[own].data.copy())

    x, y = np.random.default_rng(1).normal(size=(2, matrix.shape[0]))
    cycle = Multigrid(rows)
    products = [comm.allreduce(a[own] @ cycle(b[own])) for a, b in ((x, y), (y, x), (x, x))]
    assert products[0] == pytest.approx(products[1], rel=1e-9)
    assert products[2] > 0

    solver, owned = krylov.with_multigrid(rows, True, "scheme_"), Layout(comm, layout.numbers[: len(rows)], offsets)
    solver.setTolerances(rtol=1e-10, atol=0.0, max_it=60 if case[2] else 20)
    found, expected = to_vector(owned, np.zeros(len(rows))), np.atleast_1d(spsolve(matrix, x))
    solver.solve(to_vector(owned, x[own]), found)
    assert solver.getConvergedReason() > 0, case
    assert found.array == pytest.approx(expected[own], abs=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("case", CASES, ids=str)
def test_cycle_is_symmetric_and_cg_converges_whatever_the_size(case):
    check(MPI.COMM_SELF, case)


def test_the_same_holds_on_three_ranks(mpirun):
    finished = mpirun(3, "-m", "mpi4py", __file__)
    assert finished.returncode == 0, finished.stderr


def test_rows_too_weakly_coupled_to_coarsen_are_still_solved():
    """Positive couplings leave no coarse rows, so Gauss-Seidel is all of the cycle."""
    matrix = abs(diffusion(30, 1, 0, 1)) + 40 * eye_array(900)
    layout, columns = local_columns(np.array([0, 900]), MPI.COMM_SELF, matrix.indices.astype(np.int64))
    x = Multigrid(DistributedCSR.of_compressed(layout, matrix.indptr, columns, matrix.data.copy()))(np.ones(900))
    assert x == pytest.approx(spsolve(matrix, np.ones(900)), rel=0.01)


if __name__ == "__main__":
    for case in CASES:
        check(MPI.COMM_WORLD, case)
