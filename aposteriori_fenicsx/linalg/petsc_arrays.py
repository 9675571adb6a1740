"""PETSc's vectors and matrices, from ours. A rank gives its owned rows whole, so nothing is sent."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..errors import ComputationError
from ..kernels.types import FloatArray
from ..parallel.exchange import anywhere
from ..parallel.layout import Layout
from .distributed_csr import DistributedCSR
from .petsc import PETSc


def to_vector(layout: Layout, values: FloatArray) -> Any:
    """A PETSc vector with a copy of the owned entities' values, from values by local entity. Collective."""
    return PETSc.Vec().createWithArray(values[layout.owned], (len(layout.owned), layout.size), comm=layout.comm)


def _to_matrix(rows: Layout, columns: Layout, part: csr_array) -> Any:
    """A PETSc matrix from its owned rows, with the columns' global numbers. Collective."""
    part.sum_duplicates()
    if anywhere(rows.comm, max(rows.size, len(part.data)) > np.iinfo(PETSc.IntType).max):
        raise ComputationError("the matrix is too large for this PETSc's indices; use more ranks or 64-bit indices")
    sizes = ((len(rows.owned), rows.size), (len(columns.owned), columns.size))
    csr = (part.indptr.astype(PETSc.IntType, copy=False), part.indices.astype(PETSc.IntType, copy=False), part.data)
    if rows.comm.size == 1:
        return PETSc.Mat().createAIJWithArrays(sizes, csr, comm=rows.comm)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=rows.comm)


def owned_rows(rows: Layout, columns: Layout, local: Any) -> Any:
    """A PETSc matrix from a SciPy one on the local entities, of which only the owned rows count. Collective."""
    local = csr_array(local)[rows.owned]
    part = csr_array((local.data, columns.numbers[local.indices], local.indptr), shape=(len(rows.owned), columns.size))
    return _to_matrix(rows, columns, part)


def to_petsc(rows: DistributedCSR) -> Any:
    """A copy of a matrix in PETSc's own AIJ format. Collective."""
    i, j, values = rows.coordinates()
    first_row = rows.layout.offsets[rows.layout.comm.rank]
    part = csr_array((values, (i - first_row, j)), (len(rows), rows.layout.size))
    return _to_matrix(rows.layout, rows.layout, part)
