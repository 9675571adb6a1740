"""A rank's rows of a sparse matrix of small blocks, and their incomplete factors, for PETSc's Krylov solvers.

Memory sets the pace of both, and the ranks of a machine share it. So the product reads the blocks where they were
assembled, and the factors are kept in single precision. The kernels work on *quads*, four rows of a block at a time,
through pointers. `tests/reservoir/solvers/test_block_rows.py` holds them equal to dense algebra.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...kernels.compiled import Size, njit_inline, size_of
from ...kernels.cursors import Cursor, at
from ...kernels.lanes import Quad, lane, load_quad, quad, store_quad
from ...kernels.ragged import offsets_of
from ...kernels.types import FloatArray, IndexArray, IntArray
from ...parallel.layout import Layout
from ..small_systems import eliminate


class BlockPattern(NamedTuple):
    """Which blocks a matrix has, row by row.

    Attributes:
        starts: Where each row's blocks start.
        diagonals: Where its diagonal block is.
        ends: Where its owned columns end, and those of ghosts start.
        columns: That of each block. They increase along a row.
    """

    starts: IndexArray
    diagonals: IndexArray
    ends: IndexArray
    columns: IndexArray


class _Factors(NamedTuple):
    """The blocks left of the diagonal, the inverses of the pivots, and the blocks right of it; each by columns."""

    lower: np.ndarray
    inverses: FloatArray
    upper: np.ndarray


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
    pattern: BlockPattern
    entries: FloatArray
    scales: FloatArray

    @cached_property
    def plain_pattern(self) -> tuple[IndexArray, ...]:
        """For the kernels of every linear iteration: Numba takes a plain tuple faster than a named one."""
        return tuple(self.pattern)

    @cached_property
    def size(self) -> Size:
        """The number of unknowns in a block, for kernels."""
        return size_of(len(self.entries))

    def mult(self, _: Any, x: Any, product: Any) -> None:
        """Multiply a vector, as a matrix of PETSc's. Collective."""
        owned = x.array_r.reshape(self.scales.shape)
        ghosts = self.layout.from_owners(lambda rows: owned.take(rows, axis=0))
        _multiply(self.size, self.plain_pattern, self.entries, self.scales, owned, ghosts, product.array_w)


class _FactorWork(NamedTuple):
    """The workspace of `_factor`.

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
        self._rows = rows
        starts, diagonals, ends, _ = rows.pattern
        m = len(rows.size)
        uppers = offsets_of(ends - diagonals - 1)
        counts = (int(np.sum(diagonals - starts[:-1])), len(ends), int(uppers[-1]))
        # The last quad that is read or written may reach past the last block.
        lower, inverses, upper = (np.zeros(m * m * count + 4) for count in counts)
        self._factors = _Factors(lower.astype(np.float32), inverses, upper.astype(np.float32))
        longest_row = int(np.diff(starts).max(initial=0))
        self._work = _FactorWork(uppers, upper, np.zeros((longest_row, m, _padded(m))), np.zeros((m, 2 * m)))
        self._solution = np.zeros((len(ends), _padded(m)))

    def renew(self) -> None:
        """Factor again, after the entries have changed."""
        _factor(self._rows.size, self._rows.pattern, self._rows.entries, self._rows.scales, self._work, self._factors)

    def solve(self, right: FloatArray, x: FloatArray) -> None:
        """Fill x with (L U)⁻¹ right. Both are flat."""
        _solve(self._rows.size, self._rows.plain_pattern, self._factors, right, self._solution, x)

    def apply(self, _: Any, right: Any, x: Any) -> None:
        """As a preconditioner of PETSc's."""
        self.solve(right.array_r.copy(), x.array_w)


@njit_inline
def _padded(m: int) -> int:
    """The room for a column, in whole quads."""
    return (m + 3) // 4 * 4


@njit_inline
def _product(size: Size, block: Cursor, stride: int, x: Cursor) -> Quad:
    """Four rows of a block whose columns are so far apart, times x. Lanes past its last row mean nothing."""
    sums = x[0] * load_quad(block, 0)
    for j in range(1, len(size)):
        sums += x[j] * load_quad(at(block, j * stride), 0)
    return sums


@njit_inline
def _multiply(
    size: Size,
    pattern: tuple[IndexArray, ...],
    entries: FloatArray,
    scales: FloatArray,
    owned: FloatArray,
    ghosts: FloatArray,
    product: FloatArray,
) -> None:
    """Fill `product` with the matrix times a vector, which is given on the owned columns and on the ghosts."""
    starts, _, ends, columns = pattern
    m = len(size)
    plane = entries.shape[1] * m
    for row in range(len(ends)):
        for c in range(0, m, 4):
            sums = quad(0.0, 0.0, 0.0, 0.0)
            for k in range(starts[row], ends[row]):
                sums += _product(size, at(entries, k * m + c), plane, at(owned, columns[k] * m))
            for k in range(ends[row], starts[row + 1]):
                sums += _product(size, at(entries, k * m + c), plane, at(ghosts, (columns[k] - len(ends)) * m))
            for k in range(min(4, m - c)):
                at(product, row * m)[c + k] = at(scales, row * m)[c + k] * lane(sums, k)


@njit_inline
def _factor(
    size: Size, pattern: BlockPattern, entries: FloatArray, scales: FloatArray, work: _FactorWork, factors: _Factors
) -> None:
    """Gaussian elimination by blocks, row by row, in which all fill-in outside the pattern is dropped."""
    starts, diagonals, ends, columns = pattern
    m = len(size)
    width = _padded(len(size))
    lower = at(factors.lower, 0)
    plane = entries.shape[1] * m
    for row in range(len(ends)):
        start = np.int64(starts[row])
        middle = np.int64(diagonals[row])
        end = np.int64(ends[row])
        # Block k of the matrix, which must be of this row, is at `own[k * m * width]`.
        own = at(work.row, -start * m * width)
        inverse = at(factors.inverses, row * m * m)
        for k in range(start, end):
            for j in range(m):
                for c in range(0, m, 4):
                    store_quad(at(own, (k * m + j) * width + c), 0, load_quad(at(entries, j * plane + k * m + c), 0))
        for k in range(start, middle):
            other = at(columns, k)[0]
            here = k + 1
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
                at(factors.upper, place)[entry] = at(work.upper, place)[entry]
        for j in range(m):
            for c in range(m):
                inverse[j * m + c] /= at(scales, row * m)[j]


@njit_inline
def _subtract(size: Size, left: Cursor, right: Cursor, target: Cursor) -> None:
    """Take a product of blocks off the target. That and the left one are padded."""
    m = len(size)
    width = _padded(len(size))
    for j in range(m):
        for c in range(0, m, 4):
            column = at(target, j * width + c)
            store_quad(column, 0, load_quad(column, 0) - _product(size, at(left, c), width, at(right, j * m)))


@njit_inline
def _times(size: Size, left: Cursor, right: Cursor, target: Cursor) -> None:
    """A product of blocks, of which the right one is padded. It overwrites up to three numbers after the target."""
    m = len(size)
    width = _padded(len(size))
    for j in range(m):
        for c in range(0, m, 4):
            store_quad(at(target, j * m + c), 0, _product(size, at(left, c), m, at(right, j * width)))


@njit_inline
def _invert(size: Size, block: Cursor, scales: Cursor, work: FloatArray, inverse: Cursor) -> None:
    """Invert a padded block, with pivots that are chosen among the scaled equations."""
    m = len(size)
    for c in range(m):
        for j in range(m):
            work[c, j] = scales[c] * block[j * _padded(m) + c]
            work[c, m + j] = scales[c] * (j == c)
    eliminate(size, work, m)
    for j in range(m):
        for c in range(m):
            inverse[j * m + c] = work[c, m + j]


@njit_inline
def _solve(
    size: Size, pattern: tuple[IndexArray, ...], factors: _Factors, right: FloatArray, work: FloatArray, x: FloatArray
) -> None:
    """Substitute forwards through the lower factor into `work`, and then backwards through the upper one into x."""
    starts, diagonals, ends, columns = pattern
    m = len(size)
    width = _padded(len(size))
    block = at(factors.lower, 0)
    for row in range(len(ends)):
        for c in range(0, m, 4):
            sums = _product(size, at(factors.inverses, row * m * m + c), m, at(right, row * m))
            own = at(block, c)
            for k in range(starts[row], diagonals[row]):
                sums = sums - _product(size, own, m, at(work, columns[k] * width))
                own = at(own, m * m)
            store_quad(at(work, row * width + c), 0, sums)
        block = at(block, np.int64(diagonals[row] - starts[row]) * m * m)
    block = at(factors.upper, len(factors.upper) - 4)
    for row in range(len(ends) - 1, -1, -1):
        first = np.int64(at(diagonals, row)[0]) + 1
        count = np.int64(at(ends, row)[0]) - np.int64(at(diagonals, row)[0]) - 1
        block = at(block, -count * m * m)
        for c in range(0, m, 4):
            sums = load_quad(at(work, row * width + c), 0)
            # The nearest row was found last, so it is used last.
            for k in range(count - 1, -1, -1):
                sums -= _product(size, at(block, k * m * m + c), m, at(work, at(columns, first)[k] * width))
            store_quad(at(work, row * width + c), 0, sums)
            for k in range(min(4, m - c)):
                at(x, row * m)[c + k] = lane(sums, k)
