"""Coarse rows and the interpolation from them, after Ruge and Stüben. Columns past the last row are other ranks'."""

import numpy as np

from ..kernels.compiled import njit_cached
from ..kernels.types import FloatArray, IndexArray
from ..parallel.exchange import rank_offsets
from ..parallel.layout import Layout
from .distributed_csr import DistributedCSR, Entries, local_columns

# Where each row of the interpolation starts, its coarse sources, and their weights.
type Interpolation = tuple[IndexArray, IndexArray, FloatArray]

WIDTH = 4
# A coupling is strong from this share of the row's strongest, and a weight is kept from this share of the largest.
_STRONG, _KEPT = 0.25, 0.2
# A coarse row is needed if a fine one relies on it, and else spare.
_NEEDED, _SPARE, _OPEN, _FINE = 1, 0, -1, -2


def interpolation(rows: DistributedCSR) -> tuple[Interpolation, Layout]:
    """To the owned rows, with at most `WIDTH` sources for each; and the layout of those sources. Collective."""
    entries, layout, n = rows.entries, rows.layout, len(rows)
    couplings, kinds = np.empty(len(entries[2]) + 1, np.uint32), np.full(len(layout.numbers), _FINE, np.int32)
    starts = _strong_couplings(entries, couplings)
    _choose(starts, couplings, entries[2], kinds)
    if layout.comm.size > 1:
        _thin_out(rows, starts, couplings[: starts[-1]], kinds)
    chosen, numbers = np.flatnonzero(kinds[:n] >= _SPARE), np.full(len(kinds), -1)
    offsets = rank_offsets(layout.comm, len(chosen))
    numbers[chosen] = offsets[layout.comm.rank] + np.arange(len(chosen))
    coarse, sources = local_columns(offsets, layout.comm, layout.update(numbers))
    found = np.zeros(n + 1, np.uint32), np.empty(WIDTH * n, np.uint32), np.empty(WIDTH * n)
    _weights(entries, starts, couplings, np.where(numbers < 0, _FINE, sources.view(np.int32)), found)
    return (found[0], found[1][: found[0][-1]], found[2][: found[0][-1]]), coarse


def _thin_out(rows: DistributedCSR, starts: IndexArray, couplings: IndexArray, kinds: np.ndarray) -> None:
    """Make a spare row fine if it depends strongly on another rank's coarse row. Of two spare ones, one stays."""
    layout, columns = rows.layout, rows.entries[2][couplings]
    remote = np.flatnonzero(columns >= len(rows))
    own, other = np.searchsorted(starts, remote, side="right") - 1, columns[remote]
    layout.update(kinds)
    ahead = (kinds[other] == _NEEDED) | ((kinds[other] == _SPARE) & (layout.numbers[other] < layout.numbers[own]))
    staying = np.setdiff1d(own[kinds[own] == _SPARE], own[ahead])
    kinds[staying] = _NEEDED
    layout.update(kinds)
    kinds[own[(kinds[own] == _SPARE) & (kinds[other] == _NEEDED)]] = _FINE


@njit_cached
def _strong_couplings(entries: Entries, couplings: IndexArray) -> IndexArray:
    """Lists the entries by which each row depends strongly on another, and returns where each row's list starts."""
    indptr, _, _, values, _ = entries
    starts, count = np.zeros(len(indptr), np.uint32), np.uint64(0)
    for i in range(len(indptr) - 1):
        most = 1e-300
        for k in range(indptr[i], indptr[i + 1]):
            most = max(most, -values[k])
        for k in range(indptr[i], indptr[i + 1]):
            couplings[count] = k
            count += np.uint64(-values[k] >= _STRONG * most)
        starts[i + 1] = count
    return starts


@njit_cached
def _choose(starts: IndexArray, couplings: IndexArray, columns: IndexArray, kinds: np.ndarray) -> None:
    """Gives each owned row its kind. The row that most fine and open ones depend on is taken next."""
    n, links = len(starts) - 1, np.int64(starts[-1])
    firsts, needs = np.zeros(len(kinds) + 2, np.uint32), np.zeros(len(kinds), np.int32)
    for e in range(links):
        needs[columns[couplings[e]]] += 1
    most = 0
    for i in range(len(kinds)):
        firsts[i + 2], most = firsts[i + 1] + needs[i], max(most, needs[i])
    dependants = np.empty(links, np.uint32)
    for i in range(n):
        kinds[i] = _OPEN
        for e in range(starts[i], starts[i + 1]):
            after = columns[couplings[e]] + np.uint32(1)
            dependants[firsts[after]] = i
            firsts[after] += 1

    # A stack for each need. A row whose need grows is pushed again, and its old entry is passed over.
    tops, rows, under = np.full(2 * most + 1, -1), np.empty(n + links, np.uint32), np.empty(n + links, np.int32)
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
        kinds[i] = _SPARE if firsts[i + 1] > firsts[i] or starts[i + 1] > starts[i] else _FINE
        for d in range(firsts[i], firsts[i + 1]):
            j = dependants[d]
            if kinds[j] == _OPEN:
                kinds[j], kinds[i] = _FINE, _NEEDED
                for e in range(starts[j], starts[j + 1]):
                    k = columns[couplings[e]]
                    if kinds[k] == _OPEN:
                        needs[k] += 1
                        rows[size], under[size], tops[needs[k]] = k, tops[needs[k]], size
                        size, most = size + 1, max(most, needs[k])


@njit_cached
def _weights(
    entries: Entries, starts: IndexArray, couplings: IndexArray, kinds: np.ndarray, found: Interpolation
) -> None:
    """`kinds` holds the coarse number of each local column, or `_FINE`."""
    (indptr, _, columns, values, diagonal), (firsts, sources, weights) = entries, found
    n, size = len(diagonal), 0
    marks, pulls = np.full(len(kinds), -1, np.int32), np.zeros(len(kinds))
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
            if kinds[j] < 0 and j < n:
                for k in range(indptr[j], indptr[j + 1]):
                    shared += min(values[k], 0.0) * (marks[columns[k]] == i)
                if shared < 0:
                    factor = values[couplings[e]] / shared
                    for k in range(indptr[j], indptr[j + 1]):
                        pulls[columns[k]] -= factor * min(values[k], 0.0) * (marks[columns[k]] == i)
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
