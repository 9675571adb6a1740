"""The matrix of multigrid's next level, Pᵀ A P."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ..kernels.compiled import njit_cached, njit_inline
from ..kernels.types import FloatArray, IndexArray, IntArray
from ..parallel.exchange import Route
from ..parallel.layout import Layout
from .coarsening import WIDTH, Interpolation
from .distributed_csr import DistributedCSR, Entries, local_columns

type _Compressed = tuple[np.ndarray, IndexArray, FloatArray]


def galerkin(rows: DistributedCSR, p: Interpolation, coarse: Layout) -> DistributedCSR:
    """For a P `with_ghost_rows`, and the layout of its columns. Collective."""
    product = _local_product(rows.entries, p, len(coarse.numbers))
    return (
        DistributedCSR.of_compressed(coarse, *product) if coarse.comm.size == 1 else _sent_to_owners(coarse, *product)
    )


def with_ghost_rows(fine: Layout, p: Interpolation, coarse: Layout) -> tuple[Interpolation, Layout]:
    """An interpolation to the owned rows as one to all local rows, and the layout of its sources. Collective."""
    if fine.comm.size == 1:
        return p, coarse
    starts, sources, weights = p

    def ghost_rows(values_at: Callable[[IntArray], np.ndarray], blank: float) -> np.ndarray:
        def table(rows: IntArray) -> np.ndarray:
            places = starts[rows, None] + np.arange(WIDTH)
            used, found = places < starts[rows + 1, None], np.full(places.shape, blank)
            found[used] = values_at(places[used])
            return found

        return fine.from_owners(table)

    numbers, more = ghost_rows(lambda places: coarse.numbers[sources[places]], -1), ghost_rows(weights.take, 0.0)
    used, known = numbers >= 0, len(coarse.numbers)
    layout, places = local_columns(coarse.offsets, fine.comm, np.append(coarse.numbers, numbers[used]))
    starts = np.append(starts, (starts[-1] + np.cumsum(used.sum(axis=1))).astype(np.uint32))
    return (starts, np.append(places.take(sources), places[known:]), np.append(weights, more[used])), layout


def _sent_to_owners(layout: Layout, starts: IntArray, columns: IndexArray, values: FloatArray) -> DistributedCSR:
    """The sum of all ranks' parts of a matrix, each on its local rows and columns."""
    count, end, first = layout.owned_count, starts[layout.owned_count], layout.offsets[layout.comm.rank]
    rows = np.repeat(layout.numbers[count:], np.diff(starts[count:]))
    route = Route(layout.comm, np.searchsorted(layout.offsets, rows, side="right") - 1)
    rows, numbers, more = map(route.send, (rows, layout.numbers[columns[end:]], values[end:]))
    wider, places = local_columns(layout.offsets, layout.comm, np.append(layout.numbers, numbers))
    shape = (count, len(wider.numbers))
    whole = csr_array((values[:end], places[columns[:end]], starts[: count + 1]), shape)
    whole += csr_array((more, (rows - first, places[len(layout.numbers) :])), shape)
    return DistributedCSR.of_compressed(wider, whole.indptr, whole.indices.astype(np.uint32), whole.data)


def _local_product(entries: Entries, p: Interpolation, count: int) -> _Compressed:
    """The part that the owned rows of A give. P has so many columns, and a row for each column of A."""
    n, marks, sums = len(entries[1]), np.full(count, -1), np.zeros(count)
    # Only what is written of these arrays takes memory.
    room = WIDTH * (len(entries[2]) + n) + 1
    right = np.zeros(n + 1, np.int64), np.empty(room, np.uint32), np.empty(room)
    _times_interpolation(entries, p, marks, sums, right)
    room = int(np.diff(right[0]) @ np.diff(p[0][: n + 1])) + 1
    starts, columns, values = np.zeros(count + 1, np.int64), np.empty(room, np.uint32), np.empty(room)
    marks[:] = -1
    _product(_transposed(p, n, count), right, marks, sums, (starts, columns, values))
    return starts, columns[: starts[-1]], values[: starts[-1]]


@njit_inline
def _add_row(
    row: int,
    factor: float,
    source: np.uint32,
    matrix: _Compressed,
    marks: IntArray,
    sums: FloatArray,
    found: IndexArray,
    size: int,
) -> int:
    """Add a multiple of a matrix's row to the sums, listing the columns that are new to this row."""
    starts, columns, values = matrix
    for k in range(np.uint64(starts[source]), np.uint64(starts[source + np.uint32(1)])):
        column = found[np.uint64(size)] = columns[k]
        size += marks[column] != row
        marks[column] = row
        sums[column] += factor * values[k]
    return size


@njit_inline
def _end_row(row: int, size: int, sums: FloatArray, result: _Compressed) -> None:
    starts, columns, values = result
    for k in range(np.uint64(starts[row]), np.uint64(size)):
        values[k], sums[columns[k]] = sums[columns[k]], 0.0
    starts[row + 1] = size


@njit_inline
def _times_interpolation(
    entries: Entries, p: _Compressed, marks: IntArray, sums: FloatArray, result: _Compressed
) -> None:
    (starts, _, columns, values, diagonal), size = entries, 0
    for i in range(len(diagonal)):
        size = _add_row(i, diagonal[i], np.uint32(i), p, marks, sums, result[1], size)
        for k in range(starts[i], starts[i + 1]):
            size = _add_row(i, values[k], columns[k], p, marks, sums, result[1], size)
        _end_row(i, size, sums, result)


@njit_inline
def _product(left: Interpolation, right: _Compressed, marks: IntArray, sums: FloatArray, result: _Compressed) -> None:
    (starts, columns, values), size = left, 0
    for i in range(len(starts) - 1):
        for k in range(starts[i], starts[i + 1]):
            size = _add_row(i, values[k], columns[k], right, marks, sums, result[1], size)
        _end_row(i, size, sums, result)


@njit_cached
def _transposed(p: Interpolation, rows: int, count: int) -> Interpolation:
    """Of the first rows."""
    (starts, sources, weights), firsts = p, np.zeros(count + 2, np.uint32)
    for k in range(starts[rows]):
        firsts[sources[k] + np.uint32(2)] += 1
    for column in range(count):
        firsts[column + 2] += firsts[column + 1]
    members, shares = np.empty(starts[rows], np.uint32), np.empty(starts[rows])
    for i in range(rows):
        for k in range(starts[i], starts[i + 1]):
            after = sources[k] + np.uint32(1)
            members[firsts[after]], shares[firsts[after]] = i, weights[k]
            firsts[after] += 1
    return firsts[:-1], members, shares
