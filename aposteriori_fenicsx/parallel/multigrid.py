"""Classical algebraic multigrid, as a preconditioner.

PETSc's own, GAMG, takes dozens of cycles' time to set up, which is more than Newton's method or an early stop can
repay, and needs several times the iterations at high contrast. Each rank coarsens its own rows; the coarse matrices
couple all ranks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays.compiled import tight
from ..arrays.ragged import offsets_of
from ..arrays.types import FloatArray
from .coarsening import WIDTH, Interpolation, galerkin, interpolation
from .exchange import rank_offsets
from .layout import Layout
from .rows import Rows, local_columns

_FEW_ROWS, _DENSE = 40, 300
# A level that keeps more than this share of its rows is not worth having.
_STALLED = 0.85


@dataclass(frozen=True, eq=False)
class _Level:
    """A matrix, the interpolation to its rows from the next level's, and room for a cycle's vectors."""

    rows: Rows
    interpolation: Interpolation
    x: FloatArray
    residual: FloatArray
    below: FloatArray

    @classmethod
    def of(cls, rows: Rows, interpolation: Interpolation, columns: int) -> "_Level":
        """The interpolation has so many columns, and a row for each owned row, or for each local one."""
        return cls(
            rows,
            interpolation,
            np.zeros(len(rows.layout.numbers)),
            np.zeros(len(interpolation[0]) - 1),
            np.empty(columns),
        )

    def restricted(self, right: FloatArray) -> FloatArray:
        """Smooth, and return the next level's right-hand side."""
        self.rows.sweep_forward(right, self.x, self.residual)
        _restrict(self.interpolation, self.residual, self.below)
        return self.below

    def corrected(self, right: FloatArray, coarse: FloatArray) -> FloatArray:
        """Add the next level's solution, and smooth."""
        _correct(self.interpolation, coarse, self.x)
        self.rows.sweep_backward(right, self.x)
        return self.x[: len(right)]


class Multigrid:
    """A V-cycle with one forward and one backward Gauss-Seidel sweep on each level. Collective."""

    def __init__(self, rows: Rows) -> None:
        comm = rows.layout.comm
        self._levels: list[_Level] = []
        while rows.layout.size > max(_FEW_ROWS, 4 * comm.size):
            for across in (True, False):
                p, count = interpolation(rows.entries, across)
                offsets = rank_offsets(comm, count)
                if offsets[-1] <= _STALLED * rows.layout.size:
                    break
            else:
                break
            self._levels.append(_Level.of(rows, p, count))
            layout, p = _with_ghosts(rows.layout, p, Layout(comm, offsets[comm.rank] + np.arange(count), offsets))
            rows = Rows.of_compressed(layout, *galerkin(rows.entries, p, count, len(layout.numbers)))
        self._coarsest = _direct(rows)

    def __call__(self, right: FloatArray) -> FloatArray:
        """The approximate solution, by owned row. The next call overwrites it."""
        rights = [right]
        for level in self._levels:
            rights.append(level.restricted(rights[-1]))
        x = self._coarsest(rights.pop())
        for level in reversed(self._levels):
            x = level.corrected(rights.pop(), x)
        return x

    def apply(self, _: Any, right: Any, x: Any) -> None:
        """As a preconditioner of PETSc's."""
        x.array_w[:] = self(right.array_r.copy())


def two_levels(fine: Rows, p: Interpolation, coarse: Rows) -> Callable[[FloatArray], FloatArray]:
    """Gauss-Seidel on one matrix around a cycle on another. `p` is between their local columns. Collective."""
    level, cycle = _Level.of(fine, p, len(coarse.layout.numbers)), Multigrid(coarse)

    def precondition(right: FloatArray) -> FloatArray:
        fine.sweep_forward(right, level.x, level.residual)
        _restrict(p, fine.layout.update(level.residual), level.below)
        return level.corrected(right, coarse.layout.spread(cycle(level.below[: len(coarse)])))

    return precondition


def _with_ghosts(fine: Layout, p: Interpolation, coarse: Layout) -> tuple[Layout, Interpolation]:
    """The interpolation with the rows of the ghosts too, and the layout of its columns."""
    if fine.comm.size == 1:
        return coarse, p
    used = np.arange(WIDTH) < np.diff(p[0])[:, None]
    numbers, weights = np.full(used.shape, -1), np.zeros(used.shape)
    numbers[used], weights[used] = coarse.numbers[p[1]], p[2]
    numbers, weights = fine.spread(numbers), fine.spread(weights)
    layout, sources = local_columns(coarse.offsets, fine.comm, numbers[numbers >= 0])
    return layout, (offsets_of((numbers >= 0).sum(axis=1)).astype(np.uint32), sources, weights[numbers >= 0])


def _direct(rows: Rows) -> Callable[[FloatArray], FloatArray]:
    """A solver that every rank has whole. Rounding may have left the matrix singular."""
    comm, size, own = rows.layout.comm, rows.layout.size, rows.layout.numbers[: len(rows)]

    def whole(part: np.ndarray) -> np.ndarray:
        return np.concatenate(comm.allgather(part)) if comm.size > 1 else part

    i, j, values = map(whole, rows.coordinates())
    scales = 1 / np.sqrt(np.maximum(np.abs(np.nan_to_num(whole(rows.diagonal))), 1e-300))
    values = np.nan_to_num(scales[i] * values * scales[j], posinf=0.0, neginf=0.0)
    if size <= _DENSE:
        dense = np.zeros((size, size))
        dense[i, j] = values
        inverse = (scales[:, None] * np.linalg.pinv(dense, 1e-15) * scales)[own]
        return lambda right: inverse @ whole(right)
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    factors = splu(csc_array((values + 1e-14 * (i == j), (i, j)), (size, size)))
    return lambda right: (scales * factors.solve(scales * whole(right)))[own]


@tight
def _restrict(p: Interpolation, residual: FloatArray, below: FloatArray) -> None:
    starts, sources, weights = p
    for i in range(len(below)):
        below[i] = 0.0
    for i in range(len(residual)):
        for k in range(starts[i], starts[i + 1]):
            below[sources[k]] += weights[k] * residual[i]


@tight
def _correct(p: Interpolation, coarse: FloatArray, x: FloatArray) -> None:
    starts, sources, weights = p
    for i in range(len(starts) - 1):
        total = x[i]
        for k in range(starts[i], starts[i + 1]):
            total += weights[k] * coarse[sources[k]]
        x[i] = total
