"""Assemble sparse matrices. The ghost layer holds every element of an owned row, so nothing is sent."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import ComputationError
from ..kernels.compiled import njit_cached, njit_inline
from ..kernels.ragged import Ragged, offsets_of
from ..kernels.types import BoolArray, FloatArray, IndexArray, IntArray
from ..parallel.exchange import anywhere
from ..parallel.layout import Layout
from .distributed_csr import MOST_ENTRIES, DistributedCSR


class _Occurrences(NamedTuple):
    """For each unknown, the list of the elements that have it.

    Attributes:
        starts: Where each unknown's list starts.
        elements: The element of each occurrence.
        first_entries: Where the unknown's row of that element's matrix starts, among all elements' entries.
    """

    starts: IndexArray
    elements: IndexArray
    first_entries: IndexArray


class Assembler:
    """Sums square element matrices into the owned rows of a sparse matrix. Making one is collective.

    The row and the column of a fixed unknown are the identity's, so a zero right-hand side there gives it no
    correction. That is how Dirichlet conditions are imposed.

    Args:
        layout: Of the unknowns.
        unknowns: The local unknowns of each local element.
        fixed: Whether each local unknown is fixed.
    """

    def __init__(self, layout: Layout, unknowns: Ragged, fixed: BoolArray) -> None:
        order = layout.owned_first
        self._layout = replace(layout, numbers=layout.numbers[order])
        self._fixed = fixed[order]
        self._offsets = unknowns.offsets
        self._unknowns = (layout.places[unknowns.values] if layout.comm.size > 1 else unknowns.values).astype(np.uint32)
        self._matrix_starts = offsets_of(unknowns.sizes**2)
        entry_count = self._matrix_starts[-1]
        if anywhere(layout.comm, entry_count + len(fixed) > MOST_ENTRIES):
            raise ComputationError("a rank's part of the matrix is too large; use more ranks")

        occurrences = _Occurrences(
            starts=np.zeros(len(fixed) + 2, np.uint32),
            elements=np.empty(len(self._unknowns), np.uint32),
            first_entries=np.empty(len(self._unknowns), np.uint32),
        )
        longest_row = _list_occurrences(self._unknowns, self._offsets, self._matrix_starts, occurrences)
        # Where in its row each entry of each element matrix goes. At least 16 bits, so that one kernel serves all.
        self._places = np.empty(entry_count, np.min_scalar_type(max(longest_row, 2**16 - 1)))
        self._starts = np.zeros(len(layout.owned) + 1, np.int64)
        # Only what is written of this array takes memory.
        columns = np.empty(entry_count + 1, np.uint32)
        _find_pattern(
            unknowns=self._unknowns,
            offsets=self._offsets,
            occurrences=occurrences,
            last_seen=np.full(len(fixed), -1),
            starts=self._starts,
            columns=columns,
            places=self._places,
        )
        self._columns = columns[: self._starts[-1]]
        self._values = np.zeros(self._starts[-1])

    def add(self, entries: FloatArray, start: int = 0, end: int | None = None) -> None:
        """Add the matrices of the elements from `start` to `end`, one after the other and by rows. Not collective."""
        _add_entries(
            entries=entries.ravel(),
            unknowns=self._unknowns,
            offsets=self._offsets[start : None if end is None else end + 1],
            places=self._places[self._matrix_starts[start] :],
            starts=self._starts,
            values=self._values,
        )

    def rows(self) -> DistributedCSR:
        """The sum, with the unknowns in the order `layout.owned_first`. Nothing can be added after this."""
        return DistributedCSR.of_compressed(self._layout, self._starts, self._columns, self._values, fixed=self._fixed)


@njit_cached
def _list_occurrences(
    unknowns: IndexArray, offsets: IntArray, matrix_starts: IntArray, occurrences: _Occurrences
) -> int:
    """Fill `occurrences` by a counting sort, and return an upper bound of the lengths of the matrix's rows."""
    starts, elements, first_entries = occurrences
    count = len(starts) - 2
    lengths = np.zeros(count + 1, np.uint32)
    for unknown in unknowns:
        starts[unknown + np.uint32(2)] += 1
    for unknown in range(count):
        starts[unknown + 2] += starts[unknown + 1]
    # Each start is one place late. Filling its list moves it on to the start of the next list, which belongs there.
    for element in range(len(offsets) - 1):
        size = offsets[element + 1] - offsets[element]
        for i in range(size):
            after = unknowns[offsets[element] + i] + np.uint32(1)
            elements[starts[after]] = element
            first_entries[starts[after]] = matrix_starts[element] + i * size
            starts[after] += 1
            lengths[after] += size
    return int(lengths.max())


@njit_inline
def _find_pattern(
    unknowns: IndexArray,
    offsets: IntArray,
    occurrences: _Occurrences,
    last_seen: IntArray,
    starts: IntArray,
    columns: IndexArray,
    places: np.ndarray,
) -> None:
    """Fill the `starts` and `columns` of the owned rows, and the place in its row of each element's entry.

    `last_seen` is where each column was last listed. Every column is written, and kept only if it is new to the row:
    that needs no branch.
    """
    end = 0
    one = np.uint64(1)
    for row in range(len(starts) - 1):
        start = end
        for occurrence in range(occurrences.starts[row], occurrences.starts[row + 1]):
            element = occurrences.elements[occurrence]
            entry = np.uint64(occurrences.first_entries[occurrence])
            for k in range(np.uint64(offsets[element]), np.uint64(offsets[element + one])):
                column = unknowns[k]
                columns[np.uint64(end)] = column
                is_new = last_seen[column] < start
                last_seen[column] = end if is_new else last_seen[column]
                places[entry] = last_seen[column] - start
                end += is_new
                entry += one
        starts[row + 1] = end


@njit_inline
def _add_entries(
    entries: FloatArray,
    unknowns: IndexArray,
    offsets: IntArray,
    places: np.ndarray,
    starts: IntArray,
    values: FloatArray,
) -> None:
    """Add to `values` those rows of the element matrices whose unknowns are owned."""
    first = np.uint64(0)
    for element in range(len(offsets) - 1):
        size = np.uint64(offsets[element + 1] - offsets[element])
        for i in range(np.uint64(offsets[element]), np.uint64(offsets[element + 1])):
            if unknowns[i] < len(starts) - 1:
                start = np.uint64(starts[unknowns[i]])
                for k in range(first, first + size):
                    values[start + places[k]] += entries[k]
            first += size
