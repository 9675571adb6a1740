"""The coarse rows of a multigrid level, and the interpolation P from them, after Ruge and Stüben.

Row i *depends strongly* on row j if -a_ij is among the largest of its negative couplings. The rows are split into
coarse and fine ones, so that a fine row depends strongly on a coarse one, and takes its value from those. Columns past
the last row are other ranks' rows.
"""

import numpy as np

from ..kernels.compiled import njit_cached
from ..kernels.types import FloatArray, IndexArray
from ..parallel.exchange import rank_offsets
from ..parallel.layout import Layout
from .distributed_csr import DistributedCSR, Entries, local_columns

# P by compressed rows: where each row starts, the coarse rows that are its *sources*, and their weights.
type Interpolation = tuple[IndexArray, IndexArray, FloatArray]

# So that coarse matrices stay sparse, a row of P keeps so many sources, each with this share of its largest weight.
MOST_SOURCES = 4
_LEAST_WEIGHT = 0.2
# A coupling is strong from this share of the row's strongest. It is Ruge and Stüben's usual θ.
_STRONG = 0.25

# The kinds of row. A coarse row is needed if a fine one relies on it, and else spare.
_NEEDED = 1
_SPARE = 0
_UNDECIDED = -1
_FINE = -2


def interpolation(rows: DistributedCSR) -> tuple[Interpolation, Layout]:
    """The interpolation to the owned rows of a matrix, and the layout of its sources. Collective."""
    layout = rows.layout
    comm = layout.comm
    count = len(rows)
    strong = np.empty(len(rows.columns) + 1, np.uint32)
    strong_starts = _list_strong_couplings(rows.entries, strong)
    kinds = np.full(len(layout.numbers), _FINE, np.int32)
    _split_coarse_and_fine(strong_starts, strong, rows.columns, kinds)
    if comm.size > 1:
        _thin_out_between_ranks(rows, strong_starts, strong[: strong_starts[-1]], kinds)

    coarse_rows = np.flatnonzero(kinds[:count] >= _SPARE)
    offsets = rank_offsets(comm, len(coarse_rows))
    numbers = np.full(len(kinds), -1)
    numbers[coarse_rows] = offsets[comm.rank] + np.arange(len(coarse_rows))
    coarse, local = local_columns(offsets, comm, layout.update(numbers))
    coarse_index = np.where(numbers < 0, _FINE, local.view(np.int32))

    starts = np.zeros(count + 1, np.uint32)
    sources = np.empty(MOST_SOURCES * count, np.uint32)
    weights = np.empty(MOST_SOURCES * count)
    _interpolation_weights(rows.entries, strong_starts, strong, coarse_index, p=(starts, sources, weights))
    return (starts, sources[: starts[-1]], weights[: starts[-1]]), coarse


def _thin_out_between_ranks(
    rows: DistributedCSR, strong_starts: IndexArray, strong: IndexArray, kinds: np.ndarray
) -> None:
    """Make a spare row fine if it depends strongly on another rank's coarse row. Of two spare ones, one stays."""
    layout = rows.layout
    columns = rows.columns[strong]
    remote = np.flatnonzero(columns >= len(rows))
    # The two ends of each strong coupling that leaves this rank.
    own = np.searchsorted(strong_starts, remote, side="right") - 1
    other = columns[remote]
    layout.update(kinds)
    other_is_earlier = layout.numbers[other] < layout.numbers[own]
    gives_way = (kinds[other] == _NEEDED) | ((kinds[other] == _SPARE) & other_is_earlier)
    staying = np.setdiff1d(own[kinds[own] == _SPARE], own[gives_way])
    kinds[staying] = _NEEDED
    layout.update(kinds)
    kinds[own[(kinds[own] == _SPARE) & (kinds[other] == _NEEDED)]] = _FINE


@njit_cached
def _list_strong_couplings(entries: Entries, strong: IndexArray) -> IndexArray:
    """Fill `strong` with the entries by which each row depends strongly on another. Returns where each row's start."""
    starts, _, _, values, _ = entries
    strong_starts = np.zeros(len(starts), np.uint32)
    count = np.uint64(0)
    for i in range(len(starts) - 1):
        # Above zero, so that a row without negative couplings has no strong ones.
        strongest = 1e-300
        for k in range(starts[i], starts[i + 1]):
            strongest = max(strongest, -values[k])
        for k in range(starts[i], starts[i + 1]):
            strong[count] = k
            count += np.uint64(-values[k] >= _STRONG * strongest)
        strong_starts[i + 1] = count
    return strong_starts


@njit_cached
def _split_coarse_and_fine(
    strong_starts: IndexArray, strong: IndexArray, columns: IndexArray, kinds: np.ndarray
) -> None:
    """Give each owned row its kind, by Ruge and Stüben's first pass.

    A row's *measure* counts the rows that depend strongly on it, the fine ones twice. The undecided row of the largest
    measure becomes coarse, and the undecided rows that depend on it become fine.
    """
    count = len(strong_starts) - 1
    strong_count = np.int64(strong_starts[-1])
    measures = np.zeros(len(kinds), np.int32)
    for e in range(strong_count):
        measures[columns[strong[e]]] += 1

    # The rows that depend on each row, by a counting sort.
    dependant_starts = np.zeros(len(kinds) + 2, np.uint32)
    largest = 0
    for i in range(len(kinds)):
        dependant_starts[i + 2] = dependant_starts[i + 1] + measures[i]
        largest = max(largest, measures[i])
    dependants = np.empty(strong_count, np.uint32)
    for i in range(count):
        kinds[i] = _UNDECIDED
        for e in range(strong_starts[i], strong_starts[i + 1]):
            after = columns[strong[e]] + np.uint32(1)
            dependants[dependant_starts[after]] = i
            dependant_starts[after] += 1

    # A linked stack for each measure. A row whose measure grows is pushed again, and its old node is passed over.
    tops = np.full(2 * largest + 1, -1)
    node_rows = np.empty(count + strong_count, np.uint32)
    node_below = np.empty(count + strong_count, np.int32)
    for node in range(count):
        i = count - 1 - node
        node_rows[node] = i
        node_below[node] = tops[measures[i]]
        tops[measures[i]] = node
    node = count
    while largest >= 0:
        top = tops[largest]
        if top < 0:
            largest -= 1
            continue
        i = node_rows[top]
        tops[largest] = node_below[top]
        if kinds[i] != _UNDECIDED:
            continue
        # The smoother alone solves a row that has no strong coupling either way.
        is_coupled = dependant_starts[i + 1] > dependant_starts[i] or strong_starts[i + 1] > strong_starts[i]
        kinds[i] = _SPARE if is_coupled else _FINE
        for d in range(dependant_starts[i], dependant_starts[i + 1]):
            j = dependants[d]
            if kinds[j] == _UNDECIDED:
                kinds[j] = _FINE
                kinds[i] = _NEEDED
                for e in range(strong_starts[j], strong_starts[j + 1]):
                    k = columns[strong[e]]
                    if kinds[k] == _UNDECIDED:
                        measures[k] += 1
                        node_rows[node] = k
                        node_below[node] = tops[measures[k]]
                        tops[measures[k]] = node
                        node += 1
                        largest = max(largest, measures[k])


@njit_cached
def _interpolation_weights(
    entries: Entries, strong_starts: IndexArray, strong: IndexArray, coarse_index: np.ndarray, p: Interpolation
) -> None:
    """Fill `p` with the classical interpolation, truncated.

    A coarse row keeps its value. The weights of a fine row i are proportional to its couplings to its sources, and add
    up to min(-Σ_j≠i a_ij / a_ii, 1). So constants are interpolated exactly, away from the Dirichlet boundary.

    `coarse_index` is each local column's index on the coarse level, or `_FINE`.
    """
    starts, _, columns, values, diagonal = entries
    p_starts, sources, weights = p
    count = len(diagonal)
    size = 0
    # For each column: the last row of which it was a possible source, and that row's coupling to it.
    source_of = np.full(len(coarse_index), -1, np.int32)
    couplings = np.zeros(len(coarse_index))
    best_sources = np.zeros(MOST_SOURCES, np.int32)
    best_couplings = np.zeros(MOST_SOURCES)
    for i in range(count):
        if coarse_index[i] >= 0:
            sources[size] = coarse_index[i]
            weights[size] = 1.0
            size += 1
            p_starts[i + 1] = size
            continue
        all_couplings = 0.0
        for k in range(starts[i], starts[i + 1]):
            all_couplings -= values[k]
        for e in range(strong_starts[i], strong_starts[i + 1]):
            j = columns[strong[e]]
            source_of[j] = i if coarse_index[j] >= 0 else -1
            couplings[j] = -values[strong[e]]

        # A strong fine neighbour passes its coupling on to the coarse rows that the two share.
        for e in range(strong_starts[i], strong_starts[i + 1]):
            j = columns[strong[e]]
            if coarse_index[j] < 0 and j < count:
                shared = 0.0
                for k in range(starts[j], starts[j + 1]):
                    shared += min(values[k], 0.0) * (source_of[columns[k]] == i)
                if shared < 0:
                    factor = values[strong[e]] / shared
                    for k in range(starts[j], starts[j + 1]):
                        couplings[columns[k]] -= factor * min(values[k], 0.0) * (source_of[columns[k]] == i)

        # The strongest few, by insertion.
        for place in range(MOST_SOURCES):
            best_couplings[place] = 0.0
        for e in range(strong_starts[i], strong_starts[i + 1]):
            j = columns[strong[e]]
            if coarse_index[j] >= 0 and couplings[j] > best_couplings[MOST_SOURCES - 1]:
                place = MOST_SOURCES - 1
                while place and best_couplings[place - 1] < couplings[j]:
                    best_sources[place] = best_sources[place - 1]
                    best_couplings[place] = best_couplings[place - 1]
                    place -= 1
                best_sources[place] = coarse_index[j]
                best_couplings[place] = couplings[j]

        kept_sum = 0.0
        kept_count = 0
        for place in range(MOST_SOURCES):
            is_kept = best_couplings[place] > _LEAST_WEIGHT * best_couplings[0]
            kept_sum += is_kept * best_couplings[place]
            kept_count += is_kept
        if diagonal[i] > 0 and all_couplings > 0:
            for place in range(kept_count):
                sources[size] = best_sources[place]
                weights[size] = best_couplings[place] / kept_sum * min(all_couplings / diagonal[i], 1.0)
                size += 1
        p_starts[i + 1] = size
