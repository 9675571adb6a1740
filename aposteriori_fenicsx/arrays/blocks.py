"""One small dense matrix for each cell, all in one array."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .compiled import compiled, tight
from .dense import eliminate, padded, run_product, substitute
from .lanes import LANES, filled, lane_sum, load_first, store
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
        product = np.empty(self.rows[-1])
        _multiply(self.values, self.rows, self.columns, np.ascontiguousarray(vector), product)
        return product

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
        squares = np.empty(len(self.rows) - 1)
        _quadratic(self.values, self.rows, np.ascontiguousarray(vector), squares)
        return squares

    def inverse(self) -> "Blocks":
        """Of symmetric positive definite blocks."""
        room, values = padded(np.diff(self.rows).max(initial=0)), np.empty(len(self.values))
        _invert(self.values, self.rows, np.empty((room, 2 * room)), values)
        return replace(self, values=values)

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


@tight
def _multiply(values: FloatArray, rows: IntArray, columns: IntArray, x: FloatArray, result: FloatArray) -> None:
    place = 0
    for cell in range(len(rows) - 1):
        start, size = columns[cell], columns[cell + 1] - columns[cell]
        for i in range(np.uint64(rows[cell]), np.uint64(rows[cell + 1])):
            result[i] = run_product(values, place, x, start, size)
            place += size


@tight
def _quadratic(values: FloatArray, rows: IntArray, x: FloatArray, result: FloatArray) -> None:
    place = 0
    for cell in range(len(rows) - 1):
        start, size, square = rows[cell], rows[cell + 1] - rows[cell], filled(0.0)
        for k in range(0, size, LANES):
            image = filled(0.0)
            for i in range(size):
                image += x[np.uint64(start + i)] * load_first(values, place + i * size + k, size - k)
            square += image * load_first(x, start + k, size - k)
        result[cell], place = lane_sum(square), place + size * size


@tight
def _invert(values: FloatArray, rows: IntArray, work: FloatArray, result: FloatArray) -> None:
    place = 0
    for cell in range(len(rows) - 1):
        size = rows[cell + 1] - rows[cell]
        room = padded(size)
        for i in range(size):
            for k in range(0, size, LANES):
                store(work, (i, k), load_first(values, place + i * size + k, size - k))
                store(work, (i, room + k), filled(0.0))
            work[i, room + i] = 1.0
        eliminate(work, size, 2 * room)
        substitute(work, size, room, 2 * room)
        for i in range(size):
            for j in range(size):
                result[place] = work[i, room + j]
                place += 1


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
