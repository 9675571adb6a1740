"""A rank's rows of a square sparse matrix, in the form that Gauss-Seidel and multigrid work on.

The matrix is A = L + D + U, with D its diagonal. The columns of other ranks count as part of U. Indices are unsigned,
which spares the kernels Numba's test for a negative one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from ..kernels.compiled import njit_cached, njit_inline
from ..kernels.types import BoolArray, FloatArray, IndexArray, IntArray
from ..parallel.layout import Layout

# Where each row starts, where its part right of the diagonal starts, the columns and the values; then the diagonal.
# It is a plain tuple, since Numba takes that faster than a named one, and each cycle hands it over on every level.
type Entries = tuple[IndexArray, IndexArray, IndexArray, FloatArray, FloatArray]

# On one rank: what 32-bit indices can count, less the one place that kernels write past the end.
MOST_ENTRIES = 2**32 - 2
# A pivot of over half the sum of the row's remote couplings makes the sweep converge. This keeps it off that edge.
_REMOTE_MARGIN = 1.1


def local_columns(offsets: IntArray, comm: MPI.Comm, numbers: IntArray) -> tuple[Layout, IndexArray]:
    """Give local indices to global column numbers: first the owned columns, then the others as ghosts. Not collective.

    Args:
        offsets: Rank r owns the numbers from `offsets[r]` to `offsets[r + 1]`.
        comm: The ranks.
        numbers: Of any shape. -1 stands for no column, and its local index means nothing.

    Returns:
        The layout of the local columns, and the local index of each number.
    """
    start, end = offsets[comm.rank : comm.rank + 2]
    if comm.size == 1:
        return Layout(comm, np.arange(end), offsets), numbers.astype(np.uint32)
    remote = np.flatnonzero((numbers >= end) | ((numbers < start) & (numbers >= 0)))
    ghosts, ghost_indices = np.unique(numbers.ravel()[remote], return_inverse=True)
    local = numbers - start
    local.ravel()[remote] = end - start + ghost_indices
    return Layout(comm, np.concatenate([np.arange(start, end), ghosts]), offsets), local.astype(np.uint32)


@dataclass(frozen=True, eq=False)
class DistributedCSR:
    """The owned rows of a matrix. The first columns are the owned ones, in the same order; the others are ghosts.

    Attributes:
        layout: Of the columns.
        entries: Each row has its part of L and then its part of U, each in no order. D is kept apart.
    """

    layout: Layout
    entries: Entries

    @classmethod
    def of_compressed(
        cls, layout: Layout, starts: np.ndarray, columns: IndexArray, values: FloatArray, fixed: BoolArray | None = None
    ) -> Self:
        """From compressed rows with local columns. Not collective.

        It takes over `columns` and `values`. The row and the column of a `fixed` unknown become the identity's.
        """
        fixed = np.zeros(len(layout.numbers), bool) if fixed is None else fixed
        new_starts, upper_starts, diagonal = _split_at_diagonal(starts.astype(np.uint32), columns, values, fixed)
        size = new_starts[-1]
        return cls(layout, (new_starts, upper_starts, columns[:size], values[:size], diagonal))

    @classmethod
    def of_petsc(cls, matrix: Any, unknowns: Layout) -> Self:
        """A copy of a PETSc matrix whose rows and columns are these unknowns. Not collective."""
        starts, numbers, values = matrix.getValuesCSR()
        layout, columns = local_columns(unknowns.offsets, unknowns.comm, numbers)
        return cls.of_compressed(layout, starts, columns, values)

    def __len__(self) -> int:
        return len(self.diagonal)

    def __matmul__(self, owned: FloatArray) -> FloatArray:
        """A x, where x and the result are by owned row. Collective."""
        product = np.empty(len(self))
        if self.layout.comm.size > 1:
            owned = self.layout.update(np.append(owned, np.empty(len(self.layout.numbers) - len(self))))
        _multiply(self.entries, owned, product)
        return product

    def mult(self, _: Any, x: Any, product: Any) -> None:
        """The product with a PETSc vector, as the context of a Mat of the type python. Collective."""
        product.array_w[:] = self @ x.array_r.copy()

    @property
    def columns(self) -> IndexArray:
        """The local column of each entry off the diagonal."""
        return self.entries[2]

    @property
    def diagonal(self) -> FloatArray:
        """D, by owned row."""
        return self.entries[4]

    @cached_property
    def relaxation(self) -> FloatArray:
        """The factor by which Gauss-Seidel turns a row's residual into its correction: 1/D, or 0 where D is 0.

        Ranks sweep at the same time, each with the others' old values. Where other ranks' columns weigh so much that
        this would diverge, the pivot is raised, as in an l1 smoother.
        """
        starts, _, columns, values, pivots = self.entries
        if self.layout.comm.size > 1:
            remote = np.flatnonzero(columns >= len(self))
            remote_rows = np.searchsorted(starts, remote, side="right") - 1
            remote_sums = np.bincount(remote_rows, np.abs(values[remote]), len(self))
            pivots = np.where(pivots > 0, np.maximum(pivots, (pivots + _REMOTE_MARGIN * remote_sums) / 2), pivots)
        return 1 / np.where(pivots != 0, pivots, np.inf)

    def sweep_forward(self, right: FloatArray, x: FloatArray, residual: FloatArray) -> None:
        """One Gauss-Seidel sweep from zero, x = (D + L)⁻¹ b. Collective.

        Args:
            right: b, by owned row.
            x: Is filled, by local column.
            residual: Is filled with b - A x, by owned row.
        """
        _forward(self.entries, self.relaxation, right, x, residual)
        _subtract_upper(self.entries, self.layout.update(x), residual)

    def sweep_backward(self, right: FloatArray, x: FloatArray) -> None:
        """The adjoint sweep, x += (D + U)⁻¹ (b - A x), from an x that is up to date on the ghosts. Not collective."""
        _backward(self.entries, self.relaxation, right, x)

    def coordinates(self) -> tuple[IntArray, IntArray, FloatArray]:
        """The global row, the global column and the value of each entry of the owned rows. Not collective."""
        starts, _, columns, values, diagonal = self.entries
        numbers = self.layout.numbers
        owned = numbers[: len(self)]
        return (
            np.append(np.repeat(owned, np.diff(starts)), owned),
            np.append(numbers[columns], owned),
            np.append(values, diagonal),
        )


@njit_cached
def _split_at_diagonal(
    starts: IndexArray, columns: IndexArray, values: FloatArray, fixed: BoolArray
) -> tuple[IndexArray, IndexArray, FloatArray]:
    """Put each row's part of L before its part of U, in place, and drop the zeros and the fixed unknowns.

    Returns:
        Where each row starts now, where its part of U starts, and D.
    """
    count = len(starts) - 1
    new_starts = np.zeros(count + 1, np.uint32)
    upper_starts = np.empty(count, np.uint32)
    diagonal = np.ones(count)
    longest_row = np.diff(starts).max() if count else 0
    upper_columns = np.empty(int(longest_row) + 1, np.uint32)
    upper_values = np.empty(int(longest_row) + 1)
    size = np.uint64(0)
    one = np.uint64(1)
    for i in range(np.uint64(count)):
        upper_size = np.uint64(0)
        if not fixed[i]:
            pivot = 0.0
            for k in range(starts[i], starts[i + one]):
                column = columns[k]
                value = values[k]
                is_kept = (value != 0) & ~fixed[column]
                # Each entry is written to both parts, and counted in at most one: that needs no branch.
                columns[size] = upper_columns[upper_size] = column
                values[size] = upper_values[upper_size] = value
                size += np.uint64(is_kept & (column < i))
                upper_size += np.uint64(is_kept & (column > i))
                pivot = value if column == i else pivot
            diagonal[i] = pivot
        upper_starts[i] = size
        for k in range(upper_size):
            columns[size + k] = upper_columns[k]
            values[size + k] = upper_values[k]
        size += upper_size
        new_starts[i + one] = size
    return new_starts, upper_starts, diagonal


@njit_inline
def _multiply(entries: Entries, x: FloatArray, product: FloatArray) -> None:
    """Fill `product` with A x."""
    starts, _, columns, values, diagonal = entries
    for i in range(len(product)):
        total = diagonal[i] * x[i]
        for k in range(starts[i], starts[i + 1]):
            total += values[k] * x[columns[k]]
        product[i] = total


@njit_inline
def _forward(entries: Entries, relaxation: FloatArray, right: FloatArray, x: FloatArray, residual: FloatArray) -> None:
    """Fill x with the forward sweep, and `residual` with b - (L + D) x."""
    starts, upper_starts, columns, values, diagonal = entries
    for i in range(len(right)):
        total = right[i]
        for k in range(starts[i], upper_starts[i]):
            total -= values[k] * x[columns[k]]
        x[i] = total * relaxation[i]
        residual[i] = total - diagonal[i] * x[i]


@njit_inline
def _subtract_upper(entries: Entries, x: FloatArray, residual: FloatArray) -> None:
    """Subtract U x from the residual."""
    starts, upper_starts, columns, values, _ = entries
    for i in range(len(upper_starts)):
        total = residual[i]
        for k in range(upper_starts[i], starts[i + 1]):
            total -= values[k] * x[columns[k]]
        residual[i] = total


@njit_inline
def _backward(entries: Entries, relaxation: FloatArray, right: FloatArray, x: FloatArray) -> None:
    """Relax the owned rows of x, from the last to the first."""
    starts, _, columns, values, diagonal = entries
    for back in range(len(right)):
        i = np.uint64(len(right) - 1 - back)
        total = right[i] - diagonal[i] * x[i]
        for k in range(starts[i], starts[i + np.uint64(1)]):
            total -= values[k] * x[columns[k]]
        x[i] += total * relaxation[i]
