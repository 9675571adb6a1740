"""Factorisations of the small dense matrices of one cell, for use inside compiled kernels."""

import numba
import numpy as np

from .compiled import compiled
from .types import FloatArray


@numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"}, inline="never")
def row_product(a: FloatArray, i: int, j: int, length: int) -> float:
    """The product of the first `length` entries of rows i and j, summed in whatever order vectorises."""
    result = 0.0
    for k in range(np.uint64(length)):
        result += a[i, np.uint64(k)] * a[j, np.uint64(k)]
    return result


@numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
def run_product(a: FloatArray, i: int, b: FloatArray, j: int, length: int) -> float:
    """As `row_product`, for the runs of two vectors that start at i and at j."""
    result = 0.0
    # Unsigned indices spare the test for a negative one, which would keep the loop from being vectorised.
    for k in range(np.uint64(length)):
        result += a[np.uint64(i) + np.uint64(k)] * b[np.uint64(j) + np.uint64(k)]
    return result


@compiled
def cholesky(a: FloatArray) -> None:
    """Overwrite the lower triangle with L, where a = L Lᵀ. A pivot lost to rounding gives a zero column."""
    for i in range(len(a)):
        for j in range(i):
            a[i, j] = (a[i, j] - row_product(a, i, j, j)) / a[j, j] if a[j, j] > 0 else 0.0
        pivot = a[i, i] - row_product(a, i, i, i)
        a[i, i] = np.sqrt(pivot) if pivot > 1e-15 * a[i, i] else 0.0


@compiled
def solve_lower(factor: FloatArray, b: FloatArray) -> None:
    """Overwrite the columns of b with L⁻¹b; zero where a pivot was lost."""
    for i in range(len(factor)):
        for j in range(i):
            entry = factor[i, j]
            if entry != 0:
                for k in range(b.shape[1]):
                    b[i, k] -= entry * b[j, k]
        scale = 1 / factor[i, i] if factor[i, i] > 0 else 0.0
        for k in range(b.shape[1]):
            b[i, k] *= scale


@compiled
def solve_upper(factor: FloatArray, b: FloatArray) -> None:
    """Overwrite the columns of b with L⁻ᵀb; zero where a pivot was lost."""
    for i in range(len(factor) - 1, -1, -1):
        scale = 1 / factor[i, i] if factor[i, i] > 0 else 0.0
        for k in range(b.shape[1]):
            b[i, k] *= scale
        for j in range(i):
            entry = factor[i, j]
            if entry != 0:
                for k in range(b.shape[1]):
                    b[j, k] -= entry * b[i, k]


@compiled
def triangular_factor(vectors: FloatArray, packed: FloatArray) -> None:
    """The upper triangular R, packed by rows, with |R x| = |Σ xᵢ vectorᵢ|. Overwrites the vectors, which are rows.

    Modified Gram-Schmidt never squares the vectors, so a combination that vanishes has |R x| of the size of rounding.
    """
    count, length = vectors.shape
    place = 0
    for i in range(count):
        square = row_product(vectors, i, i, length)
        norm = np.sqrt(square)
        packed[place] = norm
        place += 1
        for j in range(i + 1, count):
            share = row_product(vectors, i, j, length) / square if square > 0 else 0.0
            packed[place] = share * norm
            place += 1
            target, other = vectors[j], vectors[i]
            for k in range(length):
                target[k] -= share * other[k]
