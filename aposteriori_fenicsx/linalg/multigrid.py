"""Classical algebraic multigrid, as a preconditioner.

PETSc's own, GAMG, takes dozens of cycles' time to set up, which is more than Newton's method or an early stop can
repay, and needs several times the iterations at high contrast. Each rank chooses among its own rows, and
interpolates from its neighbours' too.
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

_FEW_ROWS, _DENSE = 40, 300
# For so few rows, a cycle takes less time than its messages would, so every rank does all of it.
_REPLICATED = 1500
# A level that keeps more than this share of its rows is not worth having.
_STALLED = 0.85


class _Level:
    """A matrix, the interpolation to its local rows from the local ones of `coarse`, and room for a cycle's vectors."""

    def __init__(self, rows: DistributedCSR, interpolation: Interpolation, coarse: Layout) -> None:
        self._rows, self._interpolation, self._coarse = rows, interpolation, coarse
        self._x, self._residual = np.zeros(len(rows.layout.numbers)), np.empty(len(rows))
        self._below = np.empty(len(coarse.numbers))

    def restricted(self, right: FloatArray) -> FloatArray:
        """Smooth, and return the next level's right-hand side."""
        self._rows.sweep_forward(right, self._x, self._residual)
        _restrict(self._interpolation, self._residual, self._below)
        return self._coarse.accumulate(self._below)[: self._coarse.owned_count]

    def corrected(self, right: FloatArray, solution: FloatArray) -> FloatArray:
        """Add the next level's solution, and smooth."""
        self._below[: len(solution)] = solution
        _correct(self._interpolation, self._coarse.update(self._below), self._x)
        self._rows.sweep_backward(right, self._x)
        return self._x[: len(right)]


class Multigrid:
    """A V-cycle with one forward and one backward Gauss-Seidel sweep on each level. Collective.

    Args:
        rows: The matrix.
        given: The next level's matrix and the interpolation from its local columns, if the caller knows them.
    """

    def __init__(self, rows: DistributedCSR, given: tuple[DistributedCSR, Interpolation] | None = None) -> None:
        self._levels: list[_Level] = []
        ranks = rows.layout.comm.size
        if given:
            self._levels.append(_Level(rows, *with_ghost_rows(rows.layout, given[1], given[0].layout)))
            rows = given[0]
        while rows.layout.size > (_FEW_ROWS if ranks == 1 else max(_REPLICATED, 4 * ranks)):
            p, coarse = with_ghost_rows(rows.layout, *interpolation(rows))
            if coarse.size > _STALLED * rows.layout.size:
                break
            self._levels.append(_Level(rows, p, coarse))
            rows = galerkin(rows, p, coarse)
        self._coarsest = _direct(rows) if ranks == 1 else _replicated(rows)

    def __call__(self, right: FloatArray) -> FloatArray:
        """The approximate solution, by owned row. The next call overwrites it."""
        rights = [right]
        for level in self._levels:
            rights.append(level.restricted(rights[-1]))
        x = self._coarsest(rights.pop())
        for level in reversed(self._levels):
            x = level.corrected(rights.pop(), x)
        return x


def _replicated(rows: DistributedCSR) -> Callable[[FloatArray], FloatArray]:
    """The cycle of the whole matrix, on every rank."""
    comm, size, offsets = rows.layout.comm, rows.layout.size, rows.layout.offsets
    i, j, values = (allgather_rows(comm, column) for column in rows.coordinates())
    order, starts = order_by(i, size)
    cycle = Multigrid(
        DistributedCSR.of_compressed(
            Layout.of_owned(MPI.COMM_SELF, size), starts, j[order].astype(np.uint32), values[order]
        )
    )
    whole, counts, own = np.empty(size), np.diff(offsets).tolist(), slice(*offsets[comm.rank : comm.rank + 2])

    def solve(right: FloatArray) -> FloatArray:
        comm.Allgatherv(right, [whole, counts])
        return cycle(whole)[own]

    return solve


def _direct(rows: DistributedCSR) -> Callable[[FloatArray], FloatArray]:
    """On one rank. Rounding may have left the matrix singular."""
    size, (i, j, values) = len(rows), rows.coordinates()
    scales = 1 / np.sqrt(np.maximum(np.abs(np.nan_to_num(rows.diagonal)), 1e-300))
    values = np.nan_to_num(scales[i] * values * scales[j], posinf=0.0, neginf=0.0)
    if size <= _DENSE:
        dense = np.zeros((size, size))
        dense[i, j] = values
        inverse = scales[:, None] * np.linalg.pinv(dense, 1e-15) * scales
        return lambda right: inverse @ right
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    factors = splu(csc_array((values + 1e-14 * (i == j), (i, j)), (size, size)))
    return lambda right: scales * factors.solve(scales * right)


@njit_inline
def _restrict(p: Interpolation, residual: FloatArray, below: FloatArray) -> None:
    starts, sources, weights = p
    for i in range(len(below)):
        below[i] = 0.0
    for i in range(len(residual)):
        for k in range(starts[i], starts[i + 1]):
            below[sources[k]] += weights[k] * residual[i]


@njit_inline
def _correct(p: Interpolation, coarse: FloatArray, x: FloatArray) -> None:
    starts, sources, weights = p
    for i in range(len(starts) - 1):
        total = x[i]
        for k in range(starts[i], starts[i + 1]):
            total += weights[k] * coarse[sources[k]]
        x[i] = total
