"""A rank's rows of a sparse matrix of small blocks, and their incomplete factors, for PETSc's Krylov solvers.

Memory sets the pace of both, and the ranks of a machine share it. So the product reads the blocks where they were
assembled, and the factors are kept in single precision.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays.compiled import Size, size_of, tight
from ..arrays.cursors import Cursor, at
from ..arrays.lanes import Quad, lane, load_quad, quad, store_quad
from ..arrays.ragged import offsets_of
from ..arrays.types import FloatArray, IndexArray, IntArray
from ..parallel.layout import Layout
from .kernels import eliminate

# Where each row starts, where its diagonal is, where its ghosts' columns start, and the columns, which increase.
type Pattern = tuple[IndexArray, IndexArray, IndexArray, IndexArray]
# The blocks left of the diagonal, the inverses of the pivots, and the blocks right of it; each stored by columns.
type _Factors = tuple[np.ndarray, FloatArray, np.ndarray]


@dataclass(frozen=True, eq=False)
class BlockRows:
    """The owned rows. The first columns are the owned ones, in the same order.

    Attributes:
        layout: Of the columns.
        pattern: Of the blocks.
        entries: Shape (unknowns, blocks and at least three more, equations).
        scales: Shape (rows, equations): the matrix has its entries times these.
    """

    layout: Layout
    pattern: Pattern
    entries: FloatArray
    scales: FloatArray

    @property
    def size(self) -> Size:
        """Of a block."""
        return size_of(len(self.entries))

    def mult(self, _: Any, x: Any, product: Any) -> None:
        """As a matrix of PETSc's. Collective."""
        owned = x.array_r.reshape(self.scales.shape)
        ghosts = self.layout.from_owners(lambda rows: owned.take(rows, axis=0))
        _multiply(self.size, self.pattern, self.entries, self.scales, owned, ghosts, product.array_w)


class _Work(NamedTuple):
    """For factoring.

    Attributes:
        uppers: Where each row's blocks right of the diagonal start.
        upper: Those blocks in full precision, since at high contrast a pivot is a small difference.
        row: The blocks of one row, with `_padded` columns.
        pivot: One block beside its inverse.
    """

    uppers: IntArray
    upper: FloatArray
    row: FloatArray
    pivot: FloatArray


class IncompleteFactors:
    """ILU(0) by blocks, of the owned rows and columns. Each row is divided by its pivot, so no unit matters."""

    def __init__(self, rows: BlockRows) -> None:
        self._rows, (starts, diagonals, ends, _), m = rows, rows.pattern, len(rows.size)
        uppers, width = offsets_of(ends - diagonals - 1), _padded(m)
        counts = (int(np.sum(diagonals - starts[:-1])), len(ends), int(uppers[-1]))
        lower, pivots, upper = (np.zeros(m * m * count + 4) for count in counts)
        self._factors = (lower.astype(np.float32), pivots, upper.astype(np.float32))
        self._work = _Work(
            uppers, upper, np.zeros((int(np.diff(starts).max(initial=0)), m, width)), np.zeros((m, 2 * m))
        )
        self._solution = np.zeros((len(ends), width))

    def renew(self) -> None:
        """After the entries have changed."""
        _factor(self._rows.size, self._rows.pattern, self._rows.entries, self._rows.scales, self._work, self._factors)

    def solve(self, right: FloatArray, x: FloatArray) -> None:
        """Both are flat."""
        _solve(self._rows.size, self._rows.pattern, self._factors, right, self._solution, x)

    def apply(self, _: Any, right: Any, x: Any) -> None:
        """As a preconditioner of PETSc's."""
        self.solve(right.array_r.copy(), x.array_w)


@tight
def _padded(m: int) -> int:
    """The room for a column, in whole quads."""
    return (m + 3) // 4 * 4


@tight
def _product(size: Size, block: Cursor, stride: int, x: Cursor) -> Quad:
    """Four rows of a block whose columns are so far apart, times x. Lanes past its last row mean nothing."""
    total = x[0] * load_quad(block, 0)
    for j in range(1, len(size)):
        total += x[j] * load_quad(at(block, j * stride), 0)
    return total


@tight
def _multiply(
    size: Size,
    pattern: Pattern,
    entries: FloatArray,
    scales: FloatArray,
    owned: FloatArray,
    ghosts: FloatArray,
    product: FloatArray,
) -> None:
    (starts, _, ends, columns), m, plane = pattern, len(size), entries.shape[1] * len(size)
    for row in range(len(ends)):
        for c in range(0, m, 4):
            total = quad(0.0, 0.0, 0.0, 0.0)
            for k in range(starts[row], ends[row]):
                total += _product(size, at(entries, k * m + c), plane, at(owned, columns[k] * m))
            for k in range(ends[row], starts[row + 1]):
                total += _product(size, at(entries, k * m + c), plane, at(ghosts, (columns[k] - len(ends)) * m))
            for k in range(min(4, m - c)):
                at(product, row * m)[c + k] = at(scales, row * m)[c + k] * lane(total, k)


@tight
def _factor(
    size: Size, pattern: Pattern, entries: FloatArray, scales: FloatArray, work: _Work, factors: _Factors
) -> None:
    (starts, diagonals, ends, columns), m, width = pattern, len(size), _padded(len(size))
    lower, plane = at(factors[0], 0), entries.shape[1] * m
    for row in range(len(ends)):
        start, middle, end = np.int64(starts[row]), np.int64(diagonals[row]), np.int64(ends[row])
        # Block k of the matrix, which must be of this row, is at `own[k * m * width]`.
        own, inverse = at(work.row, -start * m * width), at(factors[1], row * m * m)
        for k in range(start, end):
            for j in range(m):
                for c in range(0, m, 4):
                    store_quad(at(own, (k * m + j) * width + c), 0, load_quad(at(entries, j * plane + k * m + c), 0))
        for k in range(start, middle):
            other, here = at(columns, k)[0], k + 1
            right = at(work.upper, work.uppers[other] * m * m)
            for there in range(diagonals[other] + np.uint32(1), ends[other]):
                while here < end - 1 and at(columns, here)[0] < columns[there]:
                    here += 1
                if at(columns, here)[0] == columns[there]:
                    _subtract(size, at(own, k * m * width), right, at(own, here * m * width))
                right = at(right, m * m)

        _invert(size, at(own, middle * m * width), at(scales, row * m), work.pivot, inverse)
        for k in range(start, middle):
            _times(size, inverse, at(own, k * m * width), lower)
            lower = at(lower, m * m)
        for k in range(middle + 1, end):
            place = (work.uppers[row] + k - middle - 1) * m * m
            _times(size, inverse, at(own, k * m * width), at(work.upper, place))
            for entry in range(m * m):
                at(factors[2], place)[entry] = at(work.upper, place)[entry]
        for j in range(m):
            for c in range(m):
                inverse[j * m + c] /= at(scales, row * m)[j]


@tight
def _subtract(size: Size, left: Cursor, right: Cursor, target: Cursor) -> None:
    """Take a product of blocks off the target. That and the left one are padded."""
    m, width = len(size), _padded(len(size))
    for j in range(m):
        for c in range(0, m, 4):
            column = at(target, j * width + c)
            store_quad(column, 0, load_quad(column, 0) - _product(size, at(left, c), width, at(right, j * m)))


@tight
def _times(size: Size, left: Cursor, right: Cursor, target: Cursor) -> None:
    """A product of blocks, of which the right one is padded. It overwrites up to three numbers after the target."""
    m, width = len(size), _padded(len(size))
    for j in range(m):
        for c in range(0, m, 4):
            store_quad(at(target, j * m + c), 0, _product(size, at(left, c), m, at(right, j * width)))


@tight
def _invert(size: Size, block: Cursor, scales: Cursor, work: FloatArray, inverse: Cursor) -> None:
    """With pivots that are chosen among the scaled equations."""
    m = len(size)
    for c in range(m):
        for j in range(m):
            work[c, j], work[c, m + j] = scales[c] * block[j * _padded(m) + c], scales[c] * (j == c)
    eliminate(size, work, m)
    for j in range(m):
        for c in range(m):
            inverse[j * m + c] = work[c, m + j]


@tight
def _solve(size: Size, pattern: Pattern, factors: _Factors, right: FloatArray, work: FloatArray, x: FloatArray) -> None:
    (starts, diagonals, ends, columns), m, width = pattern, len(size), _padded(len(size))
    block = at(factors[0], 0)
    for row in range(len(ends)):
        for c in range(0, m, 4):
            total, own = _product(size, at(factors[1], row * m * m + c), m, at(right, row * m)), at(block, c)
            for k in range(starts[row], diagonals[row]):
                total, own = total - _product(size, own, m, at(work, columns[k] * width)), at(own, m * m)
            store_quad(at(work, row * width + c), 0, total)
        block = at(block, np.int64(diagonals[row] - starts[row]) * m * m)
    block = at(factors[2], len(factors[2]) - 4)
    for row in range(len(ends) - 1, -1, -1):
        first, count = (
            np.int64(at(diagonals, row)[0]) + 1,
            np.int64(at(ends, row)[0]) - np.int64(at(diagonals, row)[0]) - 1,
        )
        block = at(block, -count * m * m)
        for c in range(0, m, 4):
            total = load_quad(at(work, row * width + c), 0)
            # The nearest row was found last, so it is used last.
            for k in range(count - 1, -1, -1):
                total -= _product(size, at(block, k * m * m + c), m, at(work, at(columns, first)[k] * width))
            store_quad(at(work, row * width + c), 0, total)
            for k in range(min(4, m - c)):
                at(x, row * m)[c + k] = lane(total, k)
