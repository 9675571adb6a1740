"""The kernels that set up a level of multigrid, after Ruge and Stüben. Columns past the last row are other ranks'."""

import numpy as np

from ..arrays.compiled import compiled
from ..arrays.types import FloatArray, IntArray

WIDTH = 4
# A coupling is strong from this share of the row's strongest, and a weight is kept from this share of the largest.
_STRONG, _KEPT = 0.25, 0.2
_OPEN, _FINE = -1, -2


@compiled
def _strong_couplings(indptr: IntArray, columns: np.ndarray, values: FloatArray) -> tuple[IntArray, np.ndarray]:
    """The entries by which each row depends strongly on another owned one."""
    n, count = len(indptr) - 1, 0
    starts, entries = np.zeros(n + 1, np.int64), np.empty(len(values) + 1, np.uint32)
    for i in range(n):
        most = 1e-300
        for k in range(indptr[i], indptr[i + 1]):
            most = max(most, -values[k] * (columns[k] != i))
        for k in range(indptr[i], indptr[i + 1]):
            entries[count] = k
            count += (-values[k] >= _STRONG * most) & (columns[k] != i) & (columns[k] < n)
        starts[i + 1] = count
    return starts, entries


@compiled
def _coarse_points(starts: IntArray, entries: np.ndarray, columns: np.ndarray) -> tuple[IntArray, int]:
    """The coarse number of each row, or `_FINE`. The row that most fine and open ones depend on is taken next."""
    n = len(starts) - 1
    firsts, needs = np.zeros(n + 2, np.int64), np.zeros(n, np.int64)
    for e in range(starts[n]):
        needs[columns[entries[e]]] += 1
    most = 0
    for i in range(n):
        firsts[i + 2], most = firsts[i + 1] + needs[i], max(most, needs[i])
    dependants = np.empty(starts[n], np.uint32)
    for i in range(n):
        for e in range(starts[i], starts[i + 1]):
            j = columns[entries[e]]
            dependants[firsts[j + 1]] = i
            firsts[j + 1] += 1

    # A stack for each need. A row whose need grows is pushed again, and its old entry is passed over.
    kinds, tops = np.full(n, _OPEN, np.int64), np.full(2 * most + 1, -1, np.int64)
    rows, under = np.empty(n + starts[n], np.uint32), np.empty(n + starts[n], np.int64)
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
                    k = columns[entries[e]]
                    if kinds[k] == _OPEN:
                        needs[k] += 1
                        rows[size], under[size], tops[needs[k]] = k, tops[needs[k]], size
                        size, most = size + 1, max(most, needs[k])
    count = 0
    for i in range(n):
        if kinds[i] == 0:
            kinds[i] = count
            count += 1
    return kinds, count


@compiled
def interpolation(indptr: IntArray, columns: np.ndarray, values: FloatArray) -> tuple[np.ndarray, FloatArray, int]:
    """Each row's `WIDTH` coarse sources and their weights, the largest first; and the number of coarse rows."""
    n = len(indptr) - 1
    starts, entries = _strong_couplings(indptr, columns, values)
    kinds, count = _coarse_points(starts, entries, columns)
    sources, weights = np.zeros((n, WIDTH), np.uint32), np.zeros((n, WIDTH))
    marks, pulls = np.full(n + 1, -1, np.int64), np.zeros(n + 1)
    for i in range(n):
        if kinds[i] >= 0:
            sources[i, 0], weights[i, 0] = kinds[i], 1.0
            continue
        diagonal, others = 0.0, 0.0
        for k in range(indptr[i], indptr[i + 1]):
            diagonal += values[k] * (columns[k] == i)
            others -= values[k] * (columns[k] != i)
        for e in range(starts[i], starts[i + 1]):
            j = columns[entries[e]]
            if kinds[j] >= 0:
                marks[j], pulls[j] = i, -values[entries[e]]
        # A strong fine neighbour passes its coupling on to the coarse rows that the two share.
        for e in range(starts[i], starts[i + 1]):
            j, shared = columns[entries[e]], 0.0
            if kinds[j] < 0:
                for k in range(indptr[j], indptr[j + 1]):
                    shared += min(values[k], 0.0) * (marks[min(columns[k], n)] == i)
                if shared < 0:
                    factor = values[entries[e]] / shared
                    for k in range(indptr[j], indptr[j + 1]):
                        other = min(columns[k], n)
                        pulls[other] -= factor * min(values[k], 0.0) * (marks[other] == i)
        for e in range(starts[i], starts[i + 1]):
            j = columns[entries[e]]
            if kinds[j] >= 0 and pulls[j] > weights[i, WIDTH - 1]:
                place = WIDTH - 1
                while place and weights[i, place - 1] < pulls[j]:
                    sources[i, place], weights[i, place] = sources[i, place - 1], weights[i, place - 1]
                    place -= 1
                sources[i, place], weights[i, place] = kinds[j], pulls[j]
        total = 1e-300
        for place in range(WIDTH):
            weights[i, place] *= weights[i, place] >= _KEPT * weights[i, 0]
            total += weights[i, place]
        for place in range(WIDTH):
            weights[i, place] = (
                weights[i, place] / total * (min(max(others / diagonal, 0.0), 1.0) if diagonal > 0 else 0.0)
            )
    return sources, weights, count


@compiled
def galerkin(
    indptr: IntArray,
    columns: np.ndarray,
    values: FloatArray,
    sources: np.ndarray,
    weights: FloatArray,
    count: int,
    width: int,
) -> tuple[IntArray, np.ndarray, FloatArray]:
    """Pᵀ A P, with `count` rows and `width` columns. P has a row for each column of A."""
    n, size = len(indptr) - 1, 0
    starts, firsts = np.zeros(n + 1, np.int64), np.zeros(count + 2, np.int64)
    targets, products = np.empty(WIDTH * len(values) + 1, np.uint32), np.empty(WIDTH * len(values) + 1)
    marks, sums, room = np.full(width, -1, np.int64), np.zeros(width), 1
    for i in range(n):
        for k in range(indptr[i], indptr[i + 1]):
            j = columns[k]
            for place in range(WIDTH):
                if weights[j, place] == 0:
                    break
                target = targets[size] = sources[j, place]
                size += marks[target] != i
                marks[target] = i
                sums[target] += values[k] * weights[j, place]
        for k in range(starts[i], size):
            products[k], sums[targets[k]] = sums[targets[k]], 0.0
        starts[i + 1] = size
        for place in range(WIDTH):
            if weights[i, place] != 0:
                firsts[sources[i, place] + 2] += 1
                room += size - starts[i]
    for row in range(count):
        firsts[row + 2] += firsts[row + 1]
    members, shares = np.empty(firsts[count + 1], np.uint32), np.empty(firsts[count + 1])
    for i in range(n):
        for place in range(WIDTH):
            if weights[i, place] != 0:
                at = firsts[sources[i, place] + 1]
                members[at], shares[at], firsts[sources[i, place] + 1] = i, weights[i, place], at + 1

    coarse, found, entries, size = np.zeros(count + 1, np.int64), np.empty(room, np.uint32), np.empty(room), 0
    for row in range(count):
        for at in range(firsts[row], firsts[row + 1]):
            for k in range(starts[members[at]], starts[members[at] + 1]):
                target = found[size] = targets[k]
                size += marks[target] != n + row
                marks[target] = n + row
                sums[target] += shares[at] * products[k]
        for k in range(coarse[row], size):
            entries[k], sums[found[k]] = sums[found[k]], 0.0
        coarse[row + 1] = size
    return coarse, found[:size], entries[:size]


@compiled
def split_rows(
    indptr: IntArray, columns: np.ndarray, values: FloatArray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, FloatArray, FloatArray]:
    """Less the diagonal: where each row and its right part start, the columns and the values; then 1/diagonal."""
    n, size = len(indptr) - 1, 0
    starts, middles, inverses = np.zeros(n + 1, np.uint32), np.empty(n, np.uint32), np.zeros(n)
    found, entries = np.empty(len(values) + 1, np.uint32), np.empty(len(values) + 1)
    for i in range(n):
        for k in range(indptr[i], indptr[i + 1]):
            found[size], entries[size] = columns[k], values[k]
            size += columns[k] < i
            if columns[k] == i and values[k] != 0:
                inverses[i] = 1 / values[k]
        middles[i] = size
        for k in range(indptr[i], indptr[i + 1]):
            found[size], entries[size] = columns[k], values[k]
            size += columns[k] > i
        starts[i + 1] = size
    return starts, middles, found, entries, inverses
