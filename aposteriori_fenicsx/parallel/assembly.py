"""Assemble PETSc matrices and vectors. The ghost layer holds every element of an owned row, so nothing is sent."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..arrays.compiled import compiled
from ..arrays.ragged import Ragged
from ..arrays.types import BoolArray, FloatArray, IntArray
from ..errors import ComputationError
from .exchange import anywhere
from .layout import Layout
from .petsc import PETSc


def to_vector(layout: Layout, values: FloatArray) -> Any:
    """A PETSc vector of the owned entities' values, from values by local entity."""
    return PETSc.Vec().createWithArray(values[layout.owned], (len(layout.owned), layout.size), comm=layout.comm)


def _to_matrix(rows: Layout, columns: Layout, indptr: IntArray, indices: IntArray, values: FloatArray) -> Any:
    """A PETSc matrix from its owned rows, compressed, with the columns' global numbers increasing in each."""
    if anywhere(rows.comm, max(rows.size, len(values)) > np.iinfo(PETSc.IntType).max):
        raise ComputationError("the matrix is too large for this PETSc's indices; use more ranks or 64-bit indices")
    sizes = ((len(rows.owned), rows.size), (len(columns.owned), columns.size))
    csr = (indptr.astype(PETSc.IntType, copy=False), indices.astype(PETSc.IntType, copy=False), values)
    if rows.comm.size == 1:
        return PETSc.Mat().createAIJWithArrays(sizes, csr, comm=rows.comm)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=rows.comm)


def owned_rows(rows: Layout, columns: Layout, local: Any) -> Any:
    """A PETSc matrix from a SciPy one on the local entities, of which only the owned rows count. Collective."""
    local = csr_array(local)[rows.owned]
    part = csr_array((local.data, columns.numbers[local.indices], local.indptr), shape=(len(rows.owned), columns.size))
    part.sum_duplicates()
    return _to_matrix(rows, columns, part.indptr, part.indices, part.data)


class Assembler:
    """Sums square element matrices, stored one after the other by rows. Held unknowns are left out.

    The row of a held unknown is that of the identity, so a zero right-hand side there gives it no correction.
    """

    def __init__(self, layout: Layout, unknowns: Ragged, held: BoolArray) -> None:
        self._layout, self._unknowns = layout, unknowns
        self._rows = np.full(len(held), -1)
        self._rows[layout.owned] = np.arange(len(layout.owned))
        self._columns = np.where(held, -1, layout.numbers)
        self._indptr, self._indices = _pattern(unknowns.values, unknowns.offsets, layout.owned, layout.numbers, held)
        self._values = np.zeros(len(self._indices))
        self._values[self._indptr[:-1][held[layout.owned]]] = 1.0

    def add(self, entries: FloatArray, start: int = 0, end: int | None = None) -> None:
        """Add the matrices of the elements from `start` to `end`."""
        offsets = self._unknowns.offsets[start : None if end is None else end + 1]
        places = (self._rows, self._columns, self._indptr, self._indices)
        _add(entries.ravel(), self._unknowns.values, offsets, *places, self._values)

    def matrix(self) -> Any:
        """The sum so far. Collective."""
        return _to_matrix(self._layout, self._layout, self._indptr, self._indices, self._values)


@compiled
def _pattern(
    unknowns: IntArray, offsets: IntArray, owned: IntArray, numbers: IntArray, held: BoolArray
) -> tuple[IntArray, IntArray]:
    starts = np.zeros(len(held) + 2, np.int64)
    for unknown in unknowns:
        starts[unknown + 2] += 1
    for unknown in range(len(held)):
        starts[unknown + 2] += starts[unknown + 1]
    elements = np.empty(len(unknowns), np.int64)
    for element in range(len(offsets) - 1):
        for k in range(offsets[element], offsets[element + 1]):
            elements[starts[unknowns[k] + 1]] = element
            starts[unknowns[k] + 1] += 1

    indptr, indices = np.zeros(len(owned) + 1, np.int64), np.empty(0, np.int64)
    for filling in range(2):
        marks, end = np.full(len(held), -1, np.int64), 0
        for row in range(len(owned)):
            unknown, start = owned[row], end
            if held[unknown]:
                if filling:
                    indices[end] = numbers[unknown]
                end += 1
            else:
                for element in elements[starts[unknown] : starts[unknown + 1]]:
                    for other in unknowns[offsets[element] : offsets[element + 1]]:
                        if marks[other] != row and not held[other]:
                            marks[other] = row
                            if filling:
                                place = end
                                while place > start and indices[place - 1] > numbers[other]:
                                    indices[place] = indices[place - 1]
                                    place -= 1
                                indices[place] = numbers[other]
                            end += 1
            indptr[row + 1] = end
        if not filling:
            indices = np.empty(end, np.int64)
    return indptr, indices


@compiled
def _add(
    entries: FloatArray,
    unknowns: IntArray,
    offsets: IntArray,
    rows: IntArray,
    columns: IntArray,
    indptr: IntArray,
    indices: IntArray,
    values: FloatArray,
) -> None:
    place = 0
    for element in range(len(offsets) - 1):
        start, end = offsets[element], offsets[element + 1]
        for i in range(start, end):
            row = rows[unknowns[i]]
            if row >= 0 and columns[unknowns[i]] >= 0:
                for j in range(start, end):
                    column = columns[unknowns[j]]
                    if column >= 0:
                        low, span = indptr[row], indptr[row + 1] - indptr[row]
                        while span > 1:
                            half = span // 2
                            low += half * (indices[low + half] <= column)
                            span -= half
                        values[low] += entries[place + j - start]
            place += end - start
