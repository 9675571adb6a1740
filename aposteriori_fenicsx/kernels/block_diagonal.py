"""One small dense matrix for each cell, all in one array: how element matrices are stored."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .compiled import njit_cached, njit_inline
from .cursors import aligned_zeros, at
from .dense import PANEL, clear, eliminate, padded, substitute
from .lanes import LANES, filled, lane_sum, load_first, store
from .ragged import offsets_of
from .types import FloatArray, IntArray

# A hundred times the share of its diagonal entry below which a pivot counts as lost.
_SHIFT = 1e-13


@dataclass(frozen=True, eq=False)
class BlockDiagonal:
    """A block diagonal matrix of square blocks. Block c is stored by rows from `values[offsets[c]]`.

    Attributes:
        values: The entries of all blocks, one block after the other.
        offsets: Shape (blocks + 1,): where each block starts in `values`.
        rows: Shape (blocks + 1,): block c has the rows from `rows[c]` to `rows[c + 1]` of the whole matrix.
    """

    values: FloatArray
    offsets: IntArray
    rows: IntArray

    @classmethod
    def zeros(cls, rows: IntArray) -> Self:
        """The zero matrix whose blocks start at these rows."""
        offsets = offsets_of(np.diff(rows) ** 2)
        return cls(np.zeros(offsets[-1]), offsets, rows)

    @classmethod
    def of_diagonal(cls, diagonal: FloatArray, rows: IntArray) -> Self:
        """The diagonal matrix with these entries, whose blocks start at these rows."""
        blocks = cls.zeros(rows)
        blocks.values[blocks._diagonal_places()] = diagonal
        return blocks

    def __matmul__(self, vector: FloatArray) -> FloatArray:
        product = np.empty(self.rows[-1])
        _multiply(self.values, self.rows, np.ascontiguousarray(vector), product)
        return product

    def block(self, cell: int) -> FloatArray:
        """One cell's matrix, as a view."""
        size = self.rows[cell + 1] - self.rows[cell]
        return self.values[self.offsets[cell] : self.offsets[cell + 1]].reshape(size, -1)

    def diagonal(self) -> FloatArray:
        """The diagonal of the whole matrix. Shape (rows,)."""
        return self.values[self._diagonal_places()]

    def quadratic(self, vector: FloatArray) -> FloatArray:
        """xᵀ B x for each block B and its part x of the vector. Shape (blocks,)."""
        squares = np.empty(len(self.rows) - 1)
        _quadratic(self.values, self.rows, np.ascontiguousarray(vector), squares)
        return squares

    def inverse(self) -> "BlockDiagonal":
        """The inverse, by Cholesky's method. The blocks must be symmetric and positive definite.

        A block that is singular to rounding has its diagonal raised a little first. The mass matrix of a simplex that
        is 10⁸ times as long as it is thick is one.
        """
        inverse = self._cholesky_inverse()
        lost = np.flatnonzero(inverse.diagonal() == 0)
        if not len(lost):
            return inverse
        blocks = np.repeat(np.arange(len(self.rows) - 1), np.diff(self.rows))
        values = self.values.copy()
        values[self._diagonal_places()[np.isin(blocks, blocks[lost])]] *= 1 + _SHIFT
        return replace(self, values=values)._cholesky_inverse()

    def _cholesky_inverse(self) -> "BlockDiagonal":
        """A pivot that is lost to rounding leaves a row of zeros."""
        width = padded(np.diff(self.rows).max(initial=0))
        inverses = np.empty(len(self.values))
        _invert(
            self.values,
            self.rows,
            workspace=aligned_zeros(width + PANEL, 2 * width),
            columns=aligned_zeros(width * LANES),
            result=inverses,
        )
        return replace(self, values=inverses)

    def scaled(self, factors: FloatArray) -> "BlockDiagonal":
        """Each block times its factor."""
        return replace(self, values=self.values * np.repeat(factors, np.diff(self.offsets)))

    def plus_diagonal(self, diagonal: FloatArray) -> "BlockDiagonal":
        """The sum with the diagonal matrix that has these entries."""
        values = self.values.copy()
        values[self._diagonal_places()] += diagonal
        return replace(self, values=values)

    def minus_outer(self, left: FloatArray, right: FloatArray) -> "BlockDiagonal":
        """The rank-one update B - x yᵀ, for each block B and its parts x and y of the two vectors."""
        return replace(self, values=_less_outer(self.values, self.offsets, self.rows, left, right))

    def _diagonal_places(self) -> IntArray:
        """Where `values` has the diagonal entry of each row."""
        sizes = np.diff(self.rows)
        within = np.arange(self.rows[-1]) - np.repeat(self.rows[:-1], sizes)
        return np.repeat(self.offsets[:-1], sizes) + within * np.repeat(sizes + 1, sizes)


@njit_inline
def _multiply(values: FloatArray, rows: IntArray, x: FloatArray, result: FloatArray) -> None:
    """`B @ x` for each block."""
    place = 0
    for cell in range(len(rows) - 1):
        start = rows[cell]
        size = rows[cell + 1] - start
        for i in range(size):
            total = filled(0.0)
            for k in range(0, size, LANES):
                total += load_first(values, place + k, size - k) * load_first(x, start + k, size - k)
            at(result, start)[i] = lane_sum(total)
            place += size


@njit_inline
def _quadratic(values: FloatArray, rows: IntArray, x: FloatArray, result: FloatArray) -> None:
    """`x @ B @ x` for each block."""
    place = 0
    for cell in range(len(rows) - 1):
        start = rows[cell]
        size = rows[cell + 1] - start
        square = filled(0.0)
        for k in range(0, size, LANES):
            image = filled(0.0)
            for i in range(size):
                image += at(x, start)[i] * load_first(values, place + i * size + k, size - k)
            square += image * load_first(x, start + k, size - k)
        result[cell] = lane_sum(square)
        place += size * size


@njit_inline
def _invert(values: FloatArray, rows: IntArray, workspace: FloatArray, columns: FloatArray, result: FloatArray) -> None:
    """`np.linalg.inv(B)` for each block: eliminate in [B, -I], and substitute for `LANES` columns at a time."""
    augmented = at(workspace, 0)
    solved = at(columns, 0)
    place = 0
    for cell in range(len(rows) - 1):
        size = rows[cell + 1] - rows[cell]
        width = padded(size)
        stride = 2 * width
        clear(augmented, (size + PANEL) * stride)
        for i in range(size):
            for k in range(0, size, LANES):
                store(augmented, i * stride + k, load_first(values, place + i * size + k, size - k))
            augmented[i * stride + width + i] = -1.0
        eliminate(augmented, stride, size, stride)
        for k in range(0, size, LANES):
            substitute(augmented, stride, size, width + k, solved)
            for i in range(size):
                for j in range(min(LANES, size - k)):
                    at(result, place)[i * size + k + j] = solved[i * LANES + j]
        place += size * size


@njit_cached
def _less_outer(values: FloatArray, offsets: IntArray, rows: IntArray, x: FloatArray, y: FloatArray) -> FloatArray:
    """`B - np.outer(x, y)` for each block."""
    result = np.empty_like(values)
    for cell in range(len(rows) - 1):
        place = offsets[cell]
        for i in range(rows[cell], rows[cell + 1]):
            for j in range(rows[cell], rows[cell + 1]):
                result[place] = values[place] - x[i] * y[j]
                place += 1
    return result
