"""The Galerkin product Pᵀ A P: the matrix of multigrid's next level, from a level's matrix A and interpolation P.

Sparse products are formed row by row, by Gustavson's method. A row of the result is summed in a dense workspace.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..kernels.compiled import njit_cached, njit_inline
from ..kernels.types import FloatArray, IndexArray, IntArray
from ..parallel.exchange import Route
from ..parallel.layout import Layout
from .coarsening import MOST_SOURCES, Interpolation
from .distributed_csr import DistributedCSR, Entries, local_columns

# A matrix by compressed rows: where each row starts, the columns and the values.
type _Compressed = tuple[np.ndarray, IndexArray, FloatArray]


class _RowWorkspace(NamedTuple):
    """By column: the last row of the result that had it, and its sum in the present row."""

    last_rows: IntArray
    sums: FloatArray


def galerkin(rows: DistributedCSR, p: Interpolation, coarse: Layout) -> DistributedCSR:
    """Pᵀ A P, for a P from `with_ghost_rows`, whose columns have the layout `coarse`. Collective."""
    product = _local_product(rows, p, len(coarse.numbers))
    if coarse.comm.size == 1:
        return DistributedCSR.of_compressed(coarse, *product)
    return _summed_over_ranks(coarse, *product)


def with_ghost_rows(fine: Layout, p: Interpolation, coarse: Layout) -> tuple[Interpolation, Layout]:
    """Extend an interpolation from the owned rows to all local ones. Collective.

    Returns:
        The interpolation, and the layout of its sources, which has more ghosts than `coarse`.
    """
    if fine.comm.size == 1:
        return p, coarse
    starts, sources, weights = p

    def ghost_rows(values_at: Callable[[IntArray], np.ndarray], blank: float) -> np.ndarray:
        """Shape (ghosts, MOST_SOURCES): a value for each entry of the ghosts' rows, padded with `blank`."""

        def padded(rows: IntArray) -> np.ndarray:
            places = starts[rows, None] + np.arange(MOST_SOURCES)
            is_entry = places < starts[rows + 1, None]
            table = np.full(places.shape, blank)
            table[is_entry] = values_at(places[is_entry])
            return table

        return fine.from_owners(padded)

    ghost_sources = ghost_rows(lambda places: coarse.numbers[sources[places]], -1)
    ghost_weights = ghost_rows(weights.take, 0.0)
    is_entry = ghost_sources >= 0
    layout, local = local_columns(coarse.offsets, fine.comm, np.append(coarse.numbers, ghost_sources[is_entry]))
    ghost_ends = starts[-1] + np.cumsum(is_entry.sum(axis=1))
    extended = (
        np.append(starts, ghost_ends.astype(np.uint32)),
        np.append(local.take(sources), local[len(coarse.numbers) :]),
        np.append(weights, ghost_weights[is_entry]),
    )
    return extended, layout


def _summed_over_ranks(layout: Layout, starts: IntArray, columns: IndexArray, values: FloatArray) -> DistributedCSR:
    """The sum of all ranks' parts of a matrix, each on its local rows and columns. Ghost rows go to their owners."""
    count = layout.owned_count
    owned = slice(starts[count])
    ghost = slice(starts[count], None)
    ghost_rows = np.repeat(layout.numbers[count:], np.diff(starts[count:]))
    route = Route(layout.comm, np.searchsorted(layout.offsets, ghost_rows, side="right") - 1)
    arrived_rows = route.send(ghost_rows) - layout.offsets[layout.comm.rank]
    arrived_columns = route.send(layout.numbers[columns[ghost]])
    arrived_values = route.send(values[ghost])

    wider, local = local_columns(layout.offsets, layout.comm, np.append(layout.numbers, arrived_columns))
    shape = (count, len(wider.numbers))
    whole = csr_array((values[owned], local[columns[owned]], starts[: count + 1]), shape)
    whole += csr_array((arrived_values, (arrived_rows, local[len(layout.numbers) :])), shape)
    return DistributedCSR.of_compressed(wider, whole.indptr, whole.indices.astype(np.uint32), whole.data)


def _local_product(rows: DistributedCSR, p: Interpolation, coarse_count: int) -> _Compressed:
    """The part of Pᵀ A P that the owned rows of A give. P has a row for each column of A."""
    count = len(rows)
    workspace = _RowWorkspace(last_rows=np.full(coarse_count, -1), sums=np.zeros(coarse_count))
    a_times_p = _empty_matrix(count, most_entries=MOST_SOURCES * (len(rows.columns) + count))
    _times_interpolation(rows.entries, p, workspace, a_times_p)

    row_lengths = np.diff(a_times_p[0])
    source_counts = np.diff(p[0][: count + 1])
    product = _empty_matrix(coarse_count, most_entries=int(row_lengths @ source_counts))
    workspace.last_rows[:] = -1
    _multiply(_transposed(p, count, coarse_count), a_times_p, workspace, product)
    starts, columns, values = product
    return starts, columns[: starts[-1]], values[: starts[-1]]


def _empty_matrix(row_count: int, most_entries: int) -> _Compressed:
    """Only what is written of it takes memory. `_add_row` writes one column past the last."""
    return np.zeros(row_count + 1, np.int64), np.empty(most_entries + 1, np.uint32), np.empty(most_entries + 1)


@njit_inline
def _add_row(
    row: int,
    factor: float,
    source: np.uint32,
    matrix: _Compressed,
    workspace: _RowWorkspace,
    result_columns: IndexArray,
    size: int,
) -> int:
    """Add `factor` times the row `source` of a matrix to the result's `row`. Returns the result's new size.

    Every column is written, and kept only if it is new to the row: that needs no branch.
    """
    starts, columns, values = matrix
    for k in range(np.uint64(starts[source]), np.uint64(starts[source + np.uint32(1)])):
        column = columns[k]
        result_columns[np.uint64(size)] = column
        size += workspace.last_rows[column] != row
        workspace.last_rows[column] = row
        workspace.sums[column] += factor * values[k]
    return size


@njit_inline
def _end_row(row: int, size: int, sums: FloatArray, result: _Compressed) -> None:
    """Move a row's sums into the result, and leave zeros for the next."""
    starts, columns, values = result
    for k in range(np.uint64(starts[row]), np.uint64(size)):
        values[k] = sums[columns[k]]
        sums[columns[k]] = 0.0
    starts[row + 1] = size


@njit_inline
def _times_interpolation(entries: Entries, p: _Compressed, workspace: _RowWorkspace, result: _Compressed) -> None:
    """Fill `result` with A P."""
    starts, _, columns, values, diagonal = entries
    size = 0
    for i in range(len(diagonal)):
        size = _add_row(i, diagonal[i], np.uint32(i), p, workspace, result[1], size)
        for k in range(starts[i], starts[i + 1]):
            size = _add_row(i, values[k], columns[k], p, workspace, result[1], size)
        _end_row(i, size, workspace.sums, result)


@njit_inline
def _multiply(left: Interpolation, right: _Compressed, workspace: _RowWorkspace, result: _Compressed) -> None:
    """Fill `result` with the product of two matrices."""
    starts, columns, values = left
    size = 0
    for i in range(len(starts) - 1):
        for k in range(starts[i], starts[i + 1]):
            size = _add_row(i, values[k], columns[k], right, workspace, result[1], size)
        _end_row(i, size, workspace.sums, result)


@njit_cached
def _transposed(p: Interpolation, row_count: int, column_count: int) -> Interpolation:
    """The transpose of the first rows of P, by a counting sort."""
    starts, sources, weights = p
    column_starts = np.zeros(column_count + 2, np.uint32)
    for k in range(starts[row_count]):
        column_starts[sources[k] + np.uint32(2)] += 1
    for column in range(column_count):
        column_starts[column + 2] += column_starts[column + 1]
    rows = np.empty(starts[row_count], np.uint32)
    values = np.empty(starts[row_count])
    for i in range(row_count):
        for k in range(starts[i], starts[i + 1]):
            after = sources[k] + np.uint32(1)
            rows[column_starts[after]] = i
            values[column_starts[after]] = weights[k]
            column_starts[after] += 1
    return column_starts[:-1], rows, values
