"""The Jacobian in PETSc's own AIJ format, for the preconditioners that a user chooses."""

import numpy as np

from ...linalg.petsc import PETSc
from .block_rows import BlockRows


class AssembledJacobian:
    """A copy of a matrix of blocks. Everything is collective.

    Attributes:
        matrix: The copy. Its block size is the number of unknowns in a cell, of which the pressure is the first.
    """

    def __init__(self, rows: BlockRows) -> None:
        self._rows = rows
        m = len(rows.size)
        self._block_rows = np.repeat(np.arange(len(rows.scales)), np.diff(rows.pattern.starts))
        numbers = rows.layout.numbers
        # In the order of `BlockRows.entries`: unknown, block, equation.
        row_numbers, column_numbers = np.broadcast_arrays(
            m * numbers[self._block_rows, None] + np.arange(m),
            m * numbers[rows.pattern.columns, None] + np.arange(m)[:, None, None],
        )
        sizes = (rows.scales.size, m * rows.layout.size)
        self.matrix = PETSc.Mat().createAIJ((sizes, sizes), bsize=m, comm=rows.layout.comm)
        self.matrix.setPreallocationCOO(
            row_numbers.ravel().astype(PETSc.IntType), column_numbers.ravel().astype(PETSc.IntType)
        )

    def renew(self) -> None:
        """Copy the entries, after they have changed."""
        rows = self._rows
        scaled = rows.entries[:, : len(self._block_rows)] * rows.scales[self._block_rows]
        self.matrix.setValuesCOO(scaled.ravel())
