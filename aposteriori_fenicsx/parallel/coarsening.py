"""The kernels that set up a level of multigrid, after Ruge and Stüben. Columns past the last row are other ranks'."""

import numpy as np

from ..arrays.compiled import compiled, tight
from ..arrays.types import FloatArray, IndexArray, IntArray
from .rows import Entries

# Where each row of the interpolation starts, its coarse sources, and their weights.
type Interpolation = tuple[IndexArray, IndexArray, FloatArray]

WIDTH = 4
# A coupling is strong from this share of the row's strongest, and a weight is kept from this share of the largest.
_STRONG, _KEPT = 0.25, 0.2
# A rank interpolates from its own rows alone, which will not do for a row with this share of its couplings elsewhere.
_REMOTE = 0.3
_OPEN, _FINE = -1, -2


def interpolation(entries: Entries, across: bool) -> tuple[Interpolation, int]:
    """From a rank's coarse rows to all its rows, with at most `WIDTH` sources for each; and the number of coarse rows.

    With `across`, rows that depend much on other ranks' stay coarse. Without it, only those that depend on no others do.
    """
    n, couplings = len(entries[1]), np.empty(len(entries[2]) + 1, np.uint32)
    starts, kinds = _strong_couplings(entries, across, couplings)
    count = _coarse_points(starts, couplings, entries[2], kinds)
    found = np.zeros(n + 1, np.uint32), np.empty(WIDTH * n, np.uint32), np.empty(WIDTH * n)
    _weights(entries, starts, couplings, kinds, found)
    return (found[0], found[1][: found[0][-1]], found[2][: found[0][-1]]), count


@compiled
def _strong_couplings(entries: Entries, across: bool, couplings: IndexArray) -> tuple[IndexArray, np.ndarray]:
    """Lists the entries by which each row depends strongly on an owned one. Also returns the rows' first kinds."""
    indptr, _, columns, values, _ = entries
    n, count = len(indptr) - 1, np.uint64(0)
    starts, kinds = np.zeros(n + 1, np.uint32), np.full(n, _OPEN, np.int32)
    for i in range(n):
        most, whole, remote = 1e-300, 0.0, 0.0
        for k in range(indptr[i], indptr[i + 1]):
            pull = max(-values[k], 0.0)
            most, whole, remote = max(most, pull * (columns[k] < n)), whole + pull, remote + pull * (columns[k] >= n)
        least = _STRONG * most
        for k in range(indptr[i], indptr[i + 1]):
            couplings[count] = k
            count += np.uint64((-values[k] >= least) & (columns[k] < n))
        starts[i + 1] = count
        if remote > 0 and (count == starts[i] or (across and remote > _REMOTE * whole)):
            kinds[i] = 0
    return starts, kinds


@compiled
def _coarse_points(starts: IndexArray, couplings: IndexArray, columns: IndexArray, kinds: np.ndarray) -> int:
    """Gives each row its coarse number, or `_FINE`. The row that most fine and open ones depend on is taken next."""
    n, links = len(starts) - 1, np.int64(starts[-1])
    firsts, needs = np.zeros(n + 2, np.uint32), np.zeros(n, np.int32)
    for e in range(links):
        needs[columns[couplings[e]]] += 1
    most = 0
    for i in range(n):
        firsts[i + 2], most = firsts[i + 1] + needs[i], max(most, needs[i])
    dependants = np.empty(links, np.uint32)
    for i in range(n):
        for e in range(starts[i], starts[i + 1]):
            after = columns[couplings[e]] + np.uint32(1)
            dependants[firsts[after]] = i
            firsts[after] += 1

    # A stack for each need. A row whose need grows is pushed again, and its old entry is passed over.
    tops, rows, under = (
        np.full(2 * most + 1, -1, np.int64),
        np.empty(n + links, np.uint32),
        np.empty(n + links, np.int32),
    )
    for size in range(n):
        i = n - 1 - size
        rows[size], under[size], tops[needs[i]] = i, tops[needs[i]], size
    size = n
    while most >= 0:
        top = tops[most]
        if top < 0:
            most -= 1
            continue
        i, tops[most] = rows[top], under[top]
        if kinds[i] != _OPEN:
            continue
        kinds[i] = 0 if firsts[i + 1] > firsts[i] or starts[i + 1] > starts[i] else _FINE
        for d in range(firsts[i], firsts[i + 1]):
            j = dependants[d]
            if kinds[j] == _OPEN:
                kinds[j] = _FINE
                for e in range(starts[j], starts[j + 1]):
                    k = columns[couplings[e]]
                    if kinds[k] == _OPEN:
                        needs[k] += 1
                        rows[size], under[size], tops[needs[k]] = k, tops[needs[k]], size
                        size, most = size + 1, max(most, needs[k])
    count = 0
    for i in range(n):
        if kinds[i] == 0:
            kinds[i] = count
            count += 1
    return count


@compiled
def _weights(
    entries: Entries, starts: IndexArray, couplings: IndexArray, kinds: np.ndarray, found: Interpolation
) -> None:
    (indptr, _, columns, values, diagonal), (firsts, sources, weights) = entries, found
    n, size = len(diagonal), 0
    beyond, marks, pulls = np.uint32(n), np.full(n + 1, -1, np.int32), np.zeros(n + 1)
    chosen, largest = np.zeros(WIDTH, np.int32), np.zeros(WIDTH)
    for i in range(n):
        if kinds[i] >= 0:
            sources[size], weights[size] = kinds[i], 1.0
            size = firsts[i + 1] = size + 1
            continue
        others = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            others -= values[k]
        for e in range(starts[i], starts[i + 1]):
            j = columns[couplings[e]]
            marks[j], pulls[j] = i if kinds[j] >= 0 else -1, -values[couplings[e]]
        # A strong fine neighbour passes its coupling on to the coarse rows that the two share.
        for e in range(starts[i], starts[i + 1]):
            j, shared = columns[couplings[e]], 0.0
            if kinds[j] < 0:
                for k in range(indptr[j], indptr[j + 1]):
                    shared += min(values[k], 0.0) * (marks[min(columns[k], beyond)] == i)
                if shared < 0:
                    factor = values[couplings[e]] / shared
                    for k in range(indptr[j], indptr[j + 1]):
                        other = min(columns[k], beyond)
                        pulls[other] -= factor * min(values[k], 0.0) * (marks[other] == i)
        for place in range(WIDTH):
            largest[place] = 0.0
        for e in range(starts[i], starts[i + 1]):
            j = columns[couplings[e]]
            if kinds[j] >= 0 and pulls[j] > largest[WIDTH - 1]:
                place = WIDTH - 1
                while place and largest[place - 1] < pulls[j]:
                    chosen[place], largest[place] = chosen[place - 1], largest[place - 1]
                    place -= 1
                chosen[place], largest[place] = kinds[j], pulls[j]
        total, count = 0.0, 0
        for place in range(WIDTH):
            kept = largest[place] > _KEPT * largest[0]
            total, count = total + kept * largest[place], count + kept
        if diagonal[i] > 0 and others > 0:
            for place in range(count):
                sources[size], weights[size] = chosen[place], largest[place] / total * min(others / diagonal[i], 1.0)
                size += 1
        firsts[i + 1] = size


def galerkin(entries: Entries, p: Interpolation, count: int, width: int) -> tuple[IntArray, IndexArray, FloatArray]:
    """The compressed rows of Pᵀ A P, of which there are `count`, with `width` columns. P has a row for each column."""
    n, marks, sums = len(entries[1]), np.full(width, -1), np.zeros(width)
    # Only what is written of these arrays takes memory.
    room = WIDTH * (len(entries[2]) + n) + 1
    right = np.zeros(n + 1, np.int64), np.empty(room, np.uint32), np.empty(room)
    _times_interpolation(entries, p, marks, sums, right)
    room = int(np.diff(right[0]) @ np.diff(p[0][: n + 1])) + 1
    starts, columns, values = np.zeros(count + 1, np.int64), np.empty(room, np.uint32), np.empty(room)
    marks[:] = -1
    _product(_transposed(p, n, count), right, marks, sums, (starts, columns, values))
    return starts, columns[: starts[-1]], values[: starts[-1]]


type _Compressed = tuple[np.ndarray, IndexArray, FloatArray]


@tight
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


@tight
def _end_row(row: int, size: int, sums: FloatArray, result: _Compressed) -> None:
    starts, columns, values = result
    for k in range(np.uint64(starts[row]), np.uint64(size)):
        values[k], sums[columns[k]] = sums[columns[k]], 0.0
    starts[row + 1] = size


@tight
def _times_interpolation(
    entries: Entries, p: _Compressed, marks: IntArray, sums: FloatArray, result: _Compressed
) -> None:
    (starts, _, columns, values, diagonal), size = entries, 0
    for i in range(len(diagonal)):
        size = _add_row(i, diagonal[i], np.uint32(i), p, marks, sums, result[1], size)
        for k in range(starts[i], starts[i + 1]):
            size = _add_row(i, values[k], columns[k], p, marks, sums, result[1], size)
        _end_row(i, size, sums, result)


@tight
def _product(left: Interpolation, right: _Compressed, marks: IntArray, sums: FloatArray, result: _Compressed) -> None:
    (starts, columns, values), size = left, 0
    for i in range(len(starts) - 1):
        for k in range(starts[i], starts[i + 1]):
            size = _add_row(i, values[k], columns[k], right, marks, sums, result[1], size)
        _end_row(i, size, sums, result)


@compiled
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
