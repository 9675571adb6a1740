"""Products and factorisations of the small dense matrices of one cell, for use inside compiled kernels.

The matrices are the leading parts of work arrays whose rows have room for a whole number of `Lanes`.
"""

import numpy as np

from .compiled import tight
from .lanes import LANES, filled, lane_sum, load, load_first, store
from .types import FloatArray


@tight
def padded(count: int) -> int:
    """The least multiple of `LANES` that holds so many."""
    return (count + LANES - 1) // LANES * LANES


@tight
def run_product(a: FloatArray, i: int, b: FloatArray, j: int, length: int) -> float:
    """The product of the runs of two vectors that start at i and at j."""
    total = load_first(a, i, length) * load_first(b, j, length)
    for k in range(LANES, length, LANES):
        total += load_first(a, i + k, length - k) * load_first(b, j + k, length - k)
    return lane_sum(total)


@tight
def eliminate(a: FloatArray, size: int, width: int) -> None:
    """Overwrite the rows [S, B], of this width, with [Lᵀ, L⁻¹B], where S = L Lᵀ has this size.

    Only the upper triangles count. A pivot lost to rounding gives a zero row.
    """
    for i in range(size):
        original = a[i, i]
        for k in range(i - i % LANES, width, LANES):
            even, odd = load(a, (i, k)), filled(0.0)
            for j in range(np.uint64(i) >> np.uint64(1)):
                even -= a[j + j, np.uint64(i)] * load(a, (j + j, k))
                odd += a[j + j + np.uint64(1), np.uint64(i)] * load(a, (j + j + np.uint64(1), k))
            if i % 2:
                odd += a[i - 1, i] * load(a, (i - 1, k))
            store(a, (i, k), even - odd)
        scale = 1 / np.sqrt(a[i, i]) if a[i, i] > 1e-15 * original else 0.0
        for k in range(i - i % LANES, width, LANES):
            store(a, (i, k), scale * load(a, (i, k)))


@tight
def substitute(a: FloatArray, size: int, start: int, end: int) -> None:
    """After `eliminate`, overwrite the columns of L⁻¹B from `start` to `end` with S⁻¹B; zero at a lost pivot."""
    for i in range(size - 1, -1, -1):
        scale = 1 / a[i, i] if a[i, i] > 0 else 0.0
        for k in range(start, end, LANES):
            total = load(a, (i, k))
            for j in range(size - 1, i, -1):
                total -= a[np.uint64(i), np.uint64(j)] * load(a, (j, k))
            store(a, (i, k), scale * total)


@tight
def triangular_factor(a: FloatArray, height: int, count: int, packed: FloatArray, shares: FloatArray) -> None:
    """The upper triangular R, packed by rows, with |R x| = |A x| for so many columns of A, which is overwritten.

    Modified Gram-Schmidt never squares the columns, so a combination that vanishes has |R x| of the size of rounding.
    `shares` is room for one row.
    """
    place = 0
    for i in range(count):
        first, column = i - i % LANES, np.uint64(i)
        for k in range(first, count, LANES):
            even, odd = filled(0.0), filled(0.0)
            for row in range(np.uint64(height) >> np.uint64(1)):
                even += a[row + row, column] * load(a, (row + row, k))
                odd += a[row + row + np.uint64(1), column] * load(a, (row + row + np.uint64(1), k))
            if height % 2:
                odd += a[height - 1, i] * load(a, (height - 1, k))
            store(shares, k, even + odd)
        scale = 1 / np.sqrt(shares[i]) if shares[i] > 0 else 0.0
        for j in range(i, count):
            packed[place] = shares[j] * scale
            place += 1
        # Column i itself goes last, since the others need it.
        for k in range(padded(count) - LANES, i - (i + 1) % LANES, -LANES):
            share = scale * (scale * load(shares, k))
            for row in range(np.uint64(height)):
                store(a, (row, k), load(a, (row, k)) - a[row, column] * share)
