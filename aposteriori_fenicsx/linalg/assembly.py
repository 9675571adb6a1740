"""Assemble sparse matrices. The ghost layer holds every element of an owned row, so nothing is sent."""

from dataclasses import replace

import numpy as np

from ..errors import ComputationError
from ..kernels.compiled import njit_cached, njit_inline
from ..kernels.ragged import Ragged, offsets_of
from ..kernels.types import BoolArray, FloatArray, IndexArray, IntArray
from ..parallel.exchange import anywhere
from ..parallel.layout import Layout
from .distributed_csr import MOST_ENTRIES, DistributedCSR


class Assembler:
    """Sums square element matrices, stored one after the other by rows. Held unknowns are left out.

    The row of a held unknown is that of the identity, so a zero right-hand side there gives it no correction.
    """

    def __init__(self, layout: Layout, unknowns: Ragged, held: BoolArray) -> None:
        order = layout.owned_first
        self._layout = replace(layout, numbers=layout.numbers[order])
        self._held, self._offsets = held[order], unknowns.offsets
        self._unknowns = (layout.places[unknowns.values] if layout.comm.size > 1 else unknowns.values).astype(np.uint32)
        self._firsts = offsets_of(unknowns.sizes**2)
        if anywhere(layout.comm, self._firsts[-1] + len(held) > MOST_ENTRIES):
            raise ComputationError("a rank's part of the matrix is too large; use more ranks")
        elements = np.empty(len(self._unknowns), np.uint32), np.empty(len(self._unknowns), np.uint32)
        holders, widest = _holders(self._unknowns, self._offsets, self._firsts, len(held), elements)
        # Where in its row each entry of each element matrix goes. Only what is written of the columns takes memory.
        self._places = np.empty(self._firsts[-1], np.min_scalar_type(max(widest, 2**16 - 1)))
        self._starts, columns = np.zeros(len(layout.owned) + 1, np.int64), np.empty(self._firsts[-1] + 1, np.uint32)
        _pattern(
            self._unknowns,
            self._offsets,
            holders,
            elements,
            np.full(len(held), -1),
            self._starts,
            columns,
            self._places,
        )
        self._columns, self._values = columns[: self._starts[-1]], np.zeros(self._starts[-1])

    def add(self, entries: FloatArray, start: int = 0, end: int | None = None) -> None:
        """Add the matrices of the elements from `start` to `end`."""
        offsets, places = self._offsets[start : None if end is None else end + 1], self._places[self._firsts[start] :]
        _add(entries.ravel(), self._unknowns, offsets, places, self._starts, self._values)

    def rows(self) -> DistributedCSR:
        """The sum, with the unknowns in the order `layout.owned_first`. Nothing can be added after this."""
        return DistributedCSR.of_compressed(self._layout, self._starts, self._columns, self._values, self._held)


@njit_cached
def _holders(
    unknowns: IndexArray, offsets: IntArray, firsts: IntArray, count: int, elements: tuple[IndexArray, IndexArray]
) -> tuple[IndexArray, int]:
    """List for each unknown its elements, and where its rows in their matrices start.

    Returns where each unknown's list starts, and a bound of the rows' lengths.
    """
    starts, lengths = np.zeros(count + 2, np.uint32), np.zeros(count + 1, np.uint32)
    for unknown in unknowns:
        starts[unknown + np.uint32(2)] += 1
    for unknown in range(count):
        starts[unknown + 2] += starts[unknown + 1]
    for element in range(len(offsets) - 1):
        size = offsets[element + 1] - offsets[element]
        for i in range(size):
            after = unknowns[offsets[element] + i] + np.uint32(1)
            elements[0][starts[after]], elements[1][starts[after]] = element, firsts[element] + i * size
            starts[after] += 1
            lengths[after] += size
    return starts, int(lengths.max())


@njit_inline
def _pattern(
    unknowns: IndexArray,
    offsets: IntArray,
    holders: IndexArray,
    elements: tuple[IndexArray, IndexArray],
    seen: IntArray,
    starts: IntArray,
    columns: IndexArray,
    places: np.ndarray,
) -> None:
    end, one = 0, np.uint64(1)
    for row in range(len(starts) - 1):
        start = end
        for h in range(holders[row], holders[row + 1]):
            element, entry = elements[0][h], np.uint64(elements[1][h])
            for k in range(np.uint64(offsets[element]), np.uint64(offsets[element + one])):
                column = columns[np.uint64(end)] = unknowns[k]
                new = seen[column] < start
                seen[column] = end if new else seen[column]
                places[entry] = seen[column] - start
                end, entry = end + new, entry + one
        starts[row + 1] = end


@njit_inline
def _add(
    entries: FloatArray,
    unknowns: IndexArray,
    offsets: IntArray,
    places: np.ndarray,
    starts: IntArray,
    values: FloatArray,
) -> None:
    first = np.uint64(0)
    for element in range(len(offsets) - 1):
        size = np.uint64(offsets[element + 1] - offsets[element])
        for i in range(np.uint64(offsets[element]), np.uint64(offsets[element + 1])):
            if unknowns[i] < len(starts) - 1:
                start = np.uint64(starts[unknowns[i]])
                for k in range(first, first + size):
                    values[start + places[k]] += entries[k]
            first += size
