"""Classical algebraic multigrid for the pressure stage of CPR.

The matrix changes with every Newton iteration and its pattern with every grid, so setting up must cost no more than a
few cycles. PETSc's GAMG costs dozens. Each rank coarsens its own rows; the coarse matrices couple all ranks.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from ..arrays.types import FloatArray, IntArray
from ..parallel.exchange import rank_offsets
from ..parallel.layout import Layout
from .coarsening import WIDTH, galerkin, interpolation, split_rows
from .kernels import tight

_DENSE = 40
_MOST_LEVELS = 25

# Where each row starts, the local columns, and the values. Rows are the owned ones, and so are the first columns.
type Rows = tuple[IntArray, np.ndarray, FloatArray]


def local_columns(layout_offsets: IntArray, comm: MPI.Comm, numbers: IntArray) -> tuple[Layout, np.ndarray]:
    """The layout of the owned rows and the others among these global numbers, and their local indices. -1 is none."""
    start, end = layout_offsets[comm.rank : comm.rank + 2]
    local, outside = numbers - start, np.flatnonzero((numbers >= end) | ((numbers < start) & (numbers >= 0)))
    ghosts, places = np.unique(numbers.ravel()[outside], return_inverse=True)
    local.ravel()[outside] = end - start + places
    return Layout(comm, np.concatenate([np.arange(start, end), ghosts]), layout_offsets), local.astype(np.uint32)


@dataclass(frozen=True, eq=False)
class _Level:
    """Each row holds its entries left of the diagonal, and from `middles` on the others."""

    layout: Layout
    matrix: tuple[IntArray, IntArray, np.ndarray, np.ndarray, FloatArray]
    interpolation: tuple[np.ndarray, FloatArray]
    right: FloatArray
    x: FloatArray


class Multigrid:
    """A V-cycle with one forward and one backward Gauss-Seidel sweep on each level. Collective."""

    def __init__(self, layout: Layout, rows: Rows) -> None:
        comm = layout.comm
        self._levels: list[_Level] = []
        while layout.size > _DENSE and len(self._levels) < _MOST_LEVELS:
            count = len(rows[0]) - 1
            sources, weights, coarse = interpolation(*rows)
            offsets = rank_offsets(comm, coarse)
            matrix = split_rows(*rows)
            self._levels.append(
                _Level(layout, matrix, (sources, weights), np.empty(count), np.zeros(len(layout.numbers)))
            )
            if comm.size > 1:
                numbers, weights = layout.spread(sources + offsets[comm.rank]), layout.spread(weights)
                layout, sources = local_columns(offsets, comm, np.where(weights != 0, numbers, -1))
            else:
                layout = Layout(comm, np.arange(coarse), offsets)
            rows = galerkin(*rows, sources, weights, coarse, len(layout.numbers))
        dense = np.zeros((len(rows[0]) - 1, layout.size))
        dense[np.repeat(np.arange(len(dense)), np.diff(rows[0])), layout.numbers[rows[1]]] = rows[2]
        dense = np.nan_to_num(np.concatenate(comm.allgather(dense)), posinf=0.0, neginf=0.0)
        scales = 1 / np.sqrt(np.maximum(np.abs(np.diag(dense)), 1e-300))
        inverse = scales[:, None] * np.linalg.pinv(scales[:, None] * dense * scales, 1e-14) * scales
        self._inverse, self._layout, self._right = inverse[layout.numbers], layout, np.empty(len(layout.owned))

    @property
    def right(self) -> FloatArray:
        """Where `cycle` takes its right-hand side from, by owned row."""
        return self._levels[0].right if self._levels else self._right

    def apply(self, _: Any, right: Any, x: Any) -> None:
        """As a preconditioner of PETSc's."""
        self.right[:] = right.array_r
        x.array_w[:] = self.cycle()[: len(self.right)]

    def cycle(self) -> FloatArray:
        """The approximate solution, by local column."""
        levels, comm = self._levels, self._layout.comm
        for level, below in zip(levels, [*(level.right for level in levels[1:]), self._right], strict=False):
            _forward(level.matrix, level.right, level.x)
            level.layout.update(level.x)
            _restrict(level.matrix, level.interpolation, level.x, below)
        x = self._inverse @ (np.concatenate(comm.allgather(self._right)) if comm.size > 1 else self._right)
        for level in reversed(levels):
            _correct(level.interpolation, x, level.x)
            x = level.layout.update(level.x)
            _backward(level.matrix, level.right, x)
        return levels[0].layout.update(x) if levels else x


type Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, FloatArray]


@tight
def _forward(matrix: Split, right: FloatArray, x: FloatArray) -> None:
    starts, middles, columns, values, inverses = matrix
    for i in range(len(right)):
        total = right[i]
        for k in range(starts[i], middles[i]):
            total -= values[k] * x[columns[k]]
        x[i] = total * inverses[i]


@tight
def _restrict(matrix: Split, interpolation: tuple[np.ndarray, FloatArray], x: FloatArray, below: FloatArray) -> None:
    """After a forward sweep from zero, only the entries right of the diagonal leave a residual."""
    (starts, middles, columns, values, _), (sources, weights) = matrix, interpolation
    for i in range(len(below)):
        below[i] = 0.0
    for i in range(len(sources)):
        total = 0.0
        for k in range(middles[i], starts[i + 1]):
            total -= values[k] * x[columns[k]]
        for j in range(WIDTH):
            if weights[i, j] == 0:
                break
            below[sources[i, j]] += weights[i, j] * total


@tight
def _correct(interpolation: tuple[np.ndarray, FloatArray], coarse: FloatArray, x: FloatArray) -> None:
    sources, weights = interpolation
    for i in range(len(sources) if len(coarse) else 0):
        total = x[i]
        for j in range(WIDTH):
            total += weights[i, j] * coarse[sources[i, j]]
        x[i] = total


@tight
def _backward(matrix: Split, right: FloatArray, x: FloatArray) -> None:
    starts, _, columns, values, inverses = matrix
    for back in range(len(right)):
        i = np.uint64(len(right) - 1 - back)
        total = right[i]
        for k in range(starts[i], starts[i + np.uint64(1)]):
            total -= values[k] * x[columns[k]]
        x[i] = total * inverses[i]
