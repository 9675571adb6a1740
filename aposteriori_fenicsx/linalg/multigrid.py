"""Classical algebraic multigrid, as a preconditioner.

Each level smooths by Gauss-Seidel, and hands its residual to a smaller level (`coarsening.py`, `galerkin.py`). Each
rank chooses coarse rows among its own, and interpolates from its neighbours' too. It is cheap to set up, which counts
where Newton's method or an early stop leaves few cycles to repay that; `benchmarks/multigrid.py` measures it.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ..kernels.compiled import njit_inline
from ..kernels.ragged import order_by
from ..kernels.types import FloatArray
from ..parallel.gathering import allgather_rows
from ..parallel.layout import Layout
from .coarsening import Interpolation, interpolation
from .distributed_csr import DistributedCSR
from .galerkin import galerkin, with_ghost_rows

# Coarsening ends at so many rows. If it stalls earlier, up to the second number are inverted as a dense matrix.
_COARSEST_ROWS = 40
_MOST_DENSE_ROWS = 300
# For so few rows, a cycle takes less time than its messages would, so every rank does all of it.
_REPLICATED_ROWS = 1500
# Ranks with fewer rows than this cannot coarsen them.
_LEAST_ROWS_A_RANK = 4
# A level that keeps more than this share of its rows is not worth having.
_STALLED = 0.85
# For a coarsest matrix that is singular, with 1 on its diagonal: the singular values that count as zero in a dense one,
# and what is added to the diagonal of a sparse one.
_ZERO_SINGULAR_VALUE = 1e-15
_DIAGONAL_SHIFT = 1e-14


class _Level:
    """A matrix A, the interpolation P to its local rows from the local ones of `coarse`, and a cycle's workspace."""

    def __init__(self, rows: DistributedCSR, interpolation: Interpolation, coarse: Layout) -> None:
        self._rows = rows
        self._interpolation = interpolation
        self._coarse = coarse
        self._x = np.zeros(len(rows.layout.numbers))
        self._residual = np.empty(len(rows))
        self._coarse_vector = np.empty(len(coarse.numbers))

    def smooth_and_restrict(self, right: FloatArray) -> FloatArray:
        """On the way down: smooth x from zero, and return the next level's right-hand side, Pᵀ(b - A x)."""
        self._rows.sweep_forward(right, self._x, self._residual)
        _restrict(self._interpolation, self._residual, self._coarse_vector)
        return self._coarse.accumulate(self._coarse_vector)[: self._coarse.owned_count]

    def correct_and_smooth(self, right: FloatArray, coarse_solution: FloatArray) -> FloatArray:
        """On the way up: add P times the next level's solution to x, smooth it, and return its owned rows."""
        self._coarse_vector[: len(coarse_solution)] = coarse_solution
        _add_interpolated(self._interpolation, self._coarse.update(self._coarse_vector), self._x)
        self._rows.sweep_backward(right, self._x)
        return self._x[: len(right)]


class Multigrid:
    """A V-cycle with one forward and one backward Gauss-Seidel sweep on each level. Collective.

    For a symmetric and positive definite matrix the cycle is so too, as CG needs.

    Args:
        rows: The matrix.
        next_level: The next level's matrix and the interpolation from its local columns, if the caller knows them,
            as it knows P1 below P2.
    """

    def __init__(self, rows: DistributedCSR, next_level: tuple[DistributedCSR, Interpolation] | None = None) -> None:
        self._levels: list[_Level] = []
        if next_level:
            coarse_rows, p = next_level
            self._levels.append(_Level(rows, *with_ghost_rows(rows.layout, p, coarse_rows.layout)))
            rows = coarse_rows
        ranks = rows.layout.comm.size
        few_enough = _COARSEST_ROWS if ranks == 1 else max(_REPLICATED_ROWS, _LEAST_ROWS_A_RANK * ranks)
        while rows.layout.size > few_enough:
            p, coarse = with_ghost_rows(rows.layout, *interpolation(rows))
            if coarse.size > _STALLED * rows.layout.size:
                break
            self._levels.append(_Level(rows, p, coarse))
            rows = galerkin(rows, p, coarse)
        self._solve_coarsest = _direct_solver(rows) if ranks == 1 else _replicated_cycle(rows)

    def __call__(self, right: FloatArray) -> FloatArray:
        """An approximation of A⁻¹ b. Both are by owned row, and the next call overwrites the result."""
        rights = [right]
        for level in self._levels:
            rights.append(level.smooth_and_restrict(rights[-1]))
        x = self._solve_coarsest(rights.pop())
        for level in reversed(self._levels):
            x = level.correct_and_smooth(rights.pop(), x)
        return x


def _replicated_cycle(rows: DistributedCSR) -> Callable[[FloatArray], FloatArray]:
    """Give every rank the whole matrix and its own multigrid for it, so that a cycle needs one message."""
    comm = rows.layout.comm
    size = rows.layout.size
    offsets = rows.layout.offsets
    i, j, values = (allgather_rows(comm, array) for array in rows.coordinates())
    order, starts = order_by(i, size)
    serial = Layout.of_owned(MPI.COMM_SELF, size)
    cycle = Multigrid(DistributedCSR.of_compressed(serial, starts, j[order].astype(np.uint32), values[order]))
    whole_right = np.empty(size)
    counts = np.diff(offsets).tolist()
    owned = slice(offsets[comm.rank], offsets[comm.rank + 1])

    def solve(right: FloatArray) -> FloatArray:
        comm.Allgatherv(right, [whole_right, counts])
        return cycle(whole_right)[owned]

    return solve


def _direct_solver(rows: DistributedCSR) -> Callable[[FloatArray], FloatArray]:
    """Solve with a matrix on one rank, scaled to 1 on its diagonal. Rounding may have left it singular."""
    size = len(rows)
    i, j, values = rows.coordinates()
    scales = 1 / np.sqrt(np.maximum(np.abs(np.nan_to_num(rows.diagonal)), 1e-300))
    values = np.nan_to_num(scales[i] * values * scales[j], posinf=0.0, neginf=0.0)
    if size <= _MOST_DENSE_ROWS:
        dense = np.zeros((size, size))
        dense[i, j] = values
        inverse = scales[:, None] * np.linalg.pinv(dense, _ZERO_SINGULAR_VALUE) * scales
        return lambda right: inverse @ right
    # Few runs get here, and the others need not wait for this import.
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    factors = splu(csc_array((values + _DIAGONAL_SHIFT * (i == j), (i, j)), (size, size)))
    return lambda right: scales * factors.solve(scales * right)


@njit_inline
def _restrict(p: Interpolation, residual: FloatArray, coarse: FloatArray) -> None:
    """Fill `coarse` with Pᵀ r, for the owned rows of P."""
    starts, sources, weights = p
    for i in range(len(coarse)):
        coarse[i] = 0.0
    for i in range(len(residual)):
        for k in range(starts[i], starts[i + 1]):
            coarse[sources[k]] += weights[k] * residual[i]


@njit_inline
def _add_interpolated(p: Interpolation, coarse: FloatArray, x: FloatArray) -> None:
    """Add P times a coarse vector to x, on all local rows."""
    starts, sources, weights = p
    for i in range(len(starts) - 1):
        total = x[i]
        for k in range(starts[i], starts[i + 1]):
            total += weights[k] * coarse[sources[k]]
        x[i] = total
