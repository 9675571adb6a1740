"""One small dense matrix for each cell, all in one array."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .compiled import compiled
from .dense import cholesky, run_product, solve_lower, solve_upper
from .ragged import offsets_of
from .types import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Blocks:
    """A block diagonal matrix. Block c is stored by rows from `values[offsets[c]]`.

    Attributes:
        values: All the entries.
        offsets: Of each block's entries.
        rows: Block c has the rows from `rows[c]` to `rows[c + 1]` of the whole matrix.
        columns: Likewise.
    """

    values: FloatArray
    offsets: IntArray
    rows: IntArray
    columns: IntArray

    @classmethod
    def zeros(cls, rows: IntArray, columns: IntArray) -> Self:
        """Blocks of zeros, with these offsets of rows and columns."""
        offsets = offsets_of(np.diff(rows) * np.diff(columns))
        return cls(np.zeros(offsets[-1]), offsets, rows, columns)

    @classmethod
    def of_diagonal(cls, diagonal: FloatArray, rows: IntArray) -> Self:
        """Square blocks with this diagonal."""
        blocks = cls.zeros(rows, rows)
        blocks.values[blocks._diagonal_places()] = diagonal
        return blocks

    def __matmul__(self, vector: FloatArray) -> FloatArray:
        return _multiply(self.values, self.offsets, self.rows, self.columns, np.ascontiguousarray(vector))

    def block(self, cell: int) -> FloatArray:
        """One cell's matrix, as a view."""
        return self.values[self.offsets[cell] : self.offsets[cell + 1]].reshape(
            self.rows[cell + 1] - self.rows[cell], -1
        )

    def diagonal(self) -> FloatArray:
        """Of square blocks."""
        return self.values[self._diagonal_places()]

    def quadratic(self, vector: FloatArray) -> FloatArray:
        """xᵀ B x for each square block B and its part x of the vector."""
        return _quadratic(self.values, self.offsets, self.rows, np.ascontiguousarray(vector))

    def inverse(self) -> "Blocks":
        """Of symmetric positive definite blocks."""
        return replace(self, values=_invert(self.values, self.offsets, self.rows))

    def scaled(self, factors: FloatArray) -> "Blocks":
        """Each block times its factor."""
        return replace(self, values=self.values * np.repeat(factors, np.diff(self.offsets)))

    def less_outer(self, left: FloatArray, right: FloatArray) -> "Blocks":
        """B - x yᵀ for each square block B and its parts x and y of the two vectors."""
        return replace(self, values=_less_outer(self.values, self.offsets, self.rows, left, right))

    def _diagonal_places(self) -> IntArray:
        sizes = np.diff(self.rows)
        within = np.arange(self.rows[-1]) - np.repeat(self.rows[:-1], sizes)
        return np.repeat(self.offsets[:-1], sizes) + within * np.repeat(sizes + 1, sizes)


@compiled
def _multiply(values: FloatArray, offsets: IntArray, rows: IntArray, columns: IntArray, x: FloatArray) -> FloatArray:
    result = np.empty(rows[-1])
    for cell in range(len(rows) - 1):
        size = columns[cell + 1] - columns[cell]
        for i in range(rows[cell], rows[cell + 1]):
            result[i] = run_product(values, offsets[cell] + (i - rows[cell]) * size, x, columns[cell], size)
    return result


@compiled
def _quadratic(values: FloatArray, offsets: IntArray, rows: IntArray, x: FloatArray) -> FloatArray:
    result = np.empty(len(rows) - 1)
    for cell in range(len(rows) - 1):
        start, size, square = rows[cell], rows[cell + 1] - rows[cell], 0.0
        for i in range(size):
            square += x[start + i] * run_product(values, offsets[cell] + i * size, x, start, size)
        result[cell] = square
    return result


@compiled
def _invert(values: FloatArray, offsets: IntArray, rows: IntArray) -> FloatArray:
    result, work = np.zeros_like(values), values.copy()
    for cell in range(len(rows) - 1):
        size = rows[cell + 1] - rows[cell]
        factor = work[offsets[cell] : offsets[cell + 1]].reshape(size, size)
        inverse = result[offsets[cell] : offsets[cell + 1]].reshape(size, size)
        for i in range(size):
            inverse[i, i] = 1.0
        cholesky(factor)
        solve_lower(factor, inverse)
        solve_upper(factor, inverse)
    return result


@compiled
def _less_outer(values: FloatArray, offsets: IntArray, rows: IntArray, x: FloatArray, y: FloatArray) -> FloatArray:
    result = np.empty_like(values)
    for cell in range(len(rows) - 1):
        place = offsets[cell]
        for i in range(rows[cell], rows[cell + 1]):
            for j in range(rows[cell], rows[cell + 1]):
                result[place] = values[place] - x[i] * y[j]
                place += 1
    return result
