"""A rank's rows of a sparse matrix of small blocks, and their incomplete factors, for PETSc's Krylov solvers.

Memory sets the pace of both, and the ranks of a machine share it. So the product reads the blocks where they were
assembled, and the factors are kept in single precision.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays.compiled import Size, size_of, tight
from ..arrays.cursors import Cursor, at
from ..arrays.lanes import Quad, lane, load_quad, quad, store_quad
from ..arrays.ragged import offsets_of
from ..arrays.types import FloatArray, IndexArray
from ..parallel.layout import Layout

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


class IncompleteFactors:
    """ILU(0) by blocks, of the owned rows and columns. Each row is divided by its pivot, so no unit matters."""

    def __init__(self, rows: BlockRows) -> None:
        self._rows, (starts, diagonals, ends, _), m = rows, rows.pattern, len(rows.size)
        self._uppers, width = offsets_of(ends - diagonals - 1).astype(np.uint32), -(-m // 4) * 4
        lower, upper = (
            np.zeros(m * m * int(count) + 4, np.float32)
            for count in (np.sum(diagonals - starts[:-1]), self._uppers[-1])
        )
        self._factors = (lower, np.zeros(m * m * len(ends) + 4), upper)
        # Pivots are small differences at high contrast, so they are computed from a copy in full precision.
        self._exact, self._row = np.zeros(len(upper)), np.zeros((int(np.diff(starts).max(initial=0)) + 3, m, width))
        self._solution = np.zeros((len(ends), width))

    def renew(self) -> None:
        """After the entries have changed."""
        rows = self._rows
        _factor(rows.size, rows.pattern, rows.entries, rows.scales, self._uppers, self._exact, self._row, self._factors)

    def solve(self, right: FloatArray, x: FloatArray) -> None:
        """Both are flat."""
        _solve(self._rows.size, self._rows.pattern, self._factors, right, self._solution, x)

    def apply(self, _: Any, right: Any, x: Any) -> None:
        """As a preconditioner of PETSc's."""
        self.solve(right.array_r.copy(), x.array_w)


@tight
def _product(size: Size, block: Cursor, stride: int, x: Cursor) -> Quad:
    """Four rows of a block whose columns are so far apart, times x. Lanes past its last row mean nothing."""
    total = x[0] * load_quad(block, 0)
    for j in range(1, len(size)):
        total += x[j] * load_quad(at(block, j * stride), 0)
    return total


@tight
def _put(size: Size, target: Cursor, c: int, values: Quad) -> None:
    for k in range(min(4, len(size) - c)):
        target[c + k] = lane(values, k)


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
    size: Size,
    pattern: Pattern,
    entries: FloatArray,
    scales: FloatArray,
    uppers: IndexArray,
    exact: FloatArray,
    work: FloatArray,
    factors: _Factors,
) -> None:
    (starts, diagonals, ends, columns), m, width = pattern, len(size), (len(size) + 3) // 4 * 4
    lower, plane, scratch = at(factors[0], 0), entries.shape[1] * m, at(work, (len(work) - 2) * m * width)
    for row in range(len(ends)):
        start, middle, end = np.int64(starts[row]), np.int64(diagonals[row]), np.int64(ends[row])
        own = at(work, -start * m * width)
        for k in range(start, end):
            for j in range(m):
                for c in range(0, m, 4):
                    store_quad(at(own, (k * m + j) * width + c), 0, load_quad(at(entries, j * plane + k * m + c), 0))
        for k in range(start, middle):
            other, here = columns[np.uint64(k)], k + 1
            for there in range(diagonals[other] + np.uint32(1), ends[other]):
                while here < end - 1 and columns[np.uint64(here)] < columns[there]:
                    here += 1
                if columns[np.uint64(here)] == columns[there]:
                    right = at(
                        exact, (np.int64(uppers[other]) + np.int64(there) - np.int64(diagonals[other]) - 1) * m * m
                    )
                    for j in range(m):
                        for c in range(0, m, 4):
                            target = at(own, (here * m + j) * width + c)
                            taken = _product(size, at(own, k * m * width + c), width, at(right, j * m))
                            store_quad(target, 0, load_quad(target, 0) - taken)

        inverse = at(factors[1], row * m * m)
        _invert(size, at(own, middle * m * width), at(scales, row * m), scratch, inverse)
        for k in range(start, end):
            place = (np.int64(uppers[row]) + k - middle - 1) * m * m
            for j in range(m if k != middle else 0):
                for c in range(0, m, 4):
                    values = _product(size, at(inverse, c), m, at(own, (k * m + j) * width))
                    if k < middle:
                        store_quad(at(lower, j * m + c), 0, values)
                    else:
                        store_quad(at(exact, place + j * m + c), 0, values)
                        store_quad(at(factors[2], place + j * m + c), 0, values)
            lower = at(lower, m * m * (k < middle))
        for j in range(m):
            for c in range(m):
                inverse[j * m + c] /= at(scales, row * m)[j]


@tight
def _invert(size: Size, block: Cursor, scales: Cursor, work: Cursor, inverse: Cursor) -> None:
    """Gauss-Jordan, which chooses its pivots among the scaled equations."""
    m, width = len(size), (len(size) + 3) // 4 * 4
    for c in range(m):
        for j in range(m):
            work[2 * m * c + j], work[2 * m * c + m + j] = scales[c] * block[j * width + c], scales[c] * (j == c)
    for i in range(m):
        for c in range(i + 1, m):
            swap = abs(work[2 * m * c + i]) > abs(work[2 * m * i + i])
            for j in range(2 * m):
                a, b = work[2 * m * i + j], work[2 * m * c + j]
                work[2 * m * i + j], work[2 * m * c + j] = b if swap else a, a if swap else b
        scale = 1 / work[2 * m * i + i]
        for j in range(2 * m):
            work[2 * m * i + j] *= scale
        for c in range(m):
            factor = work[2 * m * c + i]
            for j in range(2 * m if c != i else 0):
                work[2 * m * c + j] -= factor * work[2 * m * i + j]
    for j in range(m):
        for c in range(m):
            inverse[j * m + c] = work[2 * m * c + m + j]


@tight
def _solve(size: Size, pattern: Pattern, factors: _Factors, right: FloatArray, work: FloatArray, x: FloatArray) -> None:
    (starts, diagonals, ends, columns), m, width = pattern, len(size), (len(size) + 3) // 4 * 4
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
            _put(size, at(x, row * m), c, total)
