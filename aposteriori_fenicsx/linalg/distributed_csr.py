"""A rank's rows of a square sparse matrix, in the form that Gauss-Seidel and multigrid work on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from ..kernels.compiled import njit_cached, njit_inline
from ..kernels.types import BoolArray, FloatArray, IndexArray, IntArray
from ..parallel.layout import Layout

# Where each row starts, where its part right of the diagonal starts, the columns and the values; then the diagonal.
type Entries = tuple[IndexArray, IndexArray, IndexArray, FloatArray, FloatArray]

MOST_ENTRIES = 2**32 - 2


def local_columns(offsets: IntArray, comm: MPI.Comm, numbers: IntArray) -> tuple[Layout, IndexArray]:
    """The layout of the owned rows and the others among these global numbers, and their local indices. -1 is none."""
    start, end = offsets[comm.rank : comm.rank + 2]
    if comm.size == 1:
        return Layout(comm, np.arange(end), offsets), numbers.astype(np.uint32)
    local, outside = numbers - start, np.flatnonzero((numbers >= end) | ((numbers < start) & (numbers >= 0)))
    ghosts, places = np.unique(numbers.ravel()[outside], return_inverse=True)
    local.ravel()[outside] = end - start + places
    return Layout(comm, np.concatenate([np.arange(start, end), ghosts]), offsets), local.astype(np.uint32)


@dataclass(frozen=True, eq=False)
class DistributedCSR:
    """The owned rows. The first columns are the owned ones, in the same order; the others are ghosts.

    Attributes:
        layout: Of the columns.
        entries: The diagonal apart from the rest, which is in no order within each side of it.
    """

    layout: Layout
    entries: Entries

    @classmethod
    def of_compressed(
        cls, layout: Layout, starts: np.ndarray, columns: IndexArray, values: FloatArray, held: BoolArray | None = None
    ) -> Self:
        """Takes over the columns and values. The row and the column of a held unknown become the identity's."""
        held = np.zeros(len(layout.numbers), bool) if held is None else held
        firsts, middles, diagonal = _split(starts.astype(np.uint32), columns, values, held)
        return cls(layout, (firsts, middles, columns[: firsts[-1]], values[: firsts[-1]], diagonal))

    @classmethod
    def of_petsc(cls, matrix: Any, unknowns: Layout) -> Self:
        """A copy of a matrix on these unknowns."""
        starts, numbers, values = matrix.getValuesCSR()
        layout, columns = local_columns(unknowns.offsets, unknowns.comm, numbers)
        return cls.of_compressed(layout, starts, columns, values)

    def __len__(self) -> int:
        return len(self.diagonal)

    def __matmul__(self, owned: FloatArray) -> FloatArray:
        """Collective."""
        product = np.empty(len(self))
        if self.layout.comm.size > 1:
            owned = self.layout.update(np.append(owned, np.empty(len(self.layout.numbers) - len(self))))
        _multiply(self.entries, owned, product)
        return product

    def mult(self, _: Any, x: Any, product: Any) -> None:
        """As a matrix of PETSc's."""
        product.array_w[:] = self @ x.array_r.copy()

    @property
    def diagonal(self) -> FloatArray:
        """By owned row."""
        return self.entries[4]

    @cached_property
    def relaxation(self) -> FloatArray:
        """1/diagonal, but less where other ranks' columns weigh so much that sweeping without them would diverge."""
        starts, _, columns, values, pivots = self.entries
        if self.layout.comm.size > 1:
            remote = np.flatnonzero(columns >= len(self))
            sums = np.bincount(np.searchsorted(starts, remote, side="right") - 1, np.abs(values[remote]), len(self))
            pivots = np.where(pivots > 0, np.maximum(pivots, (pivots + 1.1 * sums) / 2), pivots)
        return 1 / np.where(pivots != 0, pivots, np.inf)

    def sweep_forward(self, right: FloatArray, x: FloatArray, residual: FloatArray) -> None:
        """Gauss-Seidel from zero into x, by local column, and what it leaves of the right-hand side. Collective."""
        _forward(self.entries, self.relaxation, right, x, residual)
        _less_upper(self.entries, self.layout.update(x), residual)

    def sweep_backward(self, right: FloatArray, x: FloatArray) -> None:
        """The adjoint sweep, from an x that is right on the ghosts too."""
        _backward(self.entries, self.relaxation, right, x)

    def coordinates(self) -> tuple[IntArray, IntArray, FloatArray]:
        """The global row, the global column and the value of each entry."""
        (starts, _, columns, values, diagonal), numbers = self.entries, self.layout.numbers
        own = numbers[: len(self)]
        return (
            np.append(np.repeat(own, np.diff(starts)), own),
            np.append(numbers[columns], own),
            np.append(values, diagonal),
        )


@njit_cached
def _split(
    starts: IndexArray, columns: IndexArray, values: FloatArray, held: BoolArray
) -> tuple[IndexArray, IndexArray, FloatArray]:
    """In place, and without the zeros."""
    n, size, one = len(starts) - 1, np.uint64(0), np.uint64(1)
    firsts, middles, diagonal = np.zeros(n + 1, np.uint32), np.empty(n, np.uint32), np.ones(n)
    longest = np.diff(starts).max() if n else 0
    later, entries = np.empty(int(longest) + 1, np.uint32), np.empty(int(longest) + 1)
    for i in range(np.uint64(n)):
        count, pivot = np.uint64(0), 0.0
        if not held[i]:
            for k in range(starts[i], starts[i + one]):
                column, value = columns[k], values[k]
                kept = (value != 0) & ~held[column]
                columns[size], values[size], later[count], entries[count] = column, value, column, value
                size += np.uint64(kept & (column < i))
                count += np.uint64(kept & (column > i))
                pivot = value if column == i else pivot
            diagonal[i] = pivot
        middles[i] = size
        for k in range(count):
            columns[size + k], values[size + k] = later[k], entries[k]
        size += count
        firsts[i + one] = size
    return firsts, middles, diagonal


@njit_inline
def _multiply(entries: Entries, x: FloatArray, product: FloatArray) -> None:
    starts, _, columns, values, diagonal = entries
    for i in range(len(product)):
        total = diagonal[i] * x[i]
        for k in range(starts[i], starts[i + 1]):
            total += values[k] * x[columns[k]]
        product[i] = total


@njit_inline
def _forward(entries: Entries, relaxation: FloatArray, right: FloatArray, x: FloatArray, residual: FloatArray) -> None:
    starts, middles, columns, values, diagonal = entries
    for i in range(len(right)):
        total = right[i]
        for k in range(starts[i], middles[i]):
            total -= values[k] * x[columns[k]]
        x[i] = total * relaxation[i]
        residual[i] = total - diagonal[i] * x[i]


@njit_inline
def _less_upper(entries: Entries, x: FloatArray, residual: FloatArray) -> None:
    starts, middles, columns, values, _ = entries
    for i in range(len(middles)):
        total = residual[i]
        for k in range(middles[i], starts[i + 1]):
            total -= values[k] * x[columns[k]]
        residual[i] = total


@njit_inline
def _backward(entries: Entries, relaxation: FloatArray, right: FloatArray, x: FloatArray) -> None:
    starts, _, columns, values, diagonal = entries
    for back in range(len(right)):
        i = np.uint64(len(right) - 1 - back)
        total = right[i] - diagonal[i] * x[i]
        for k in range(starts[i], starts[i + np.uint64(1)]):
            total -= values[k] * x[columns[k]]
        x[i] += total * relaxation[i]
