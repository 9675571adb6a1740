"""Linear systems of one cell's size, solved inside kernels."""

from ..kernels.compiled import Size, njit_inline
from ..kernels.types import FloatArray


@njit_inline
def eliminate(size: Size, work: FloatArray, sides: int) -> None:
    """Solve m = len(size) equations in place, by Gauss-Jordan elimination with partial pivoting.

    The first m rows of `work` hold the matrix and, from column m on, `sides` right-hand sides, which become the
    solutions. An unknown without a pivot becomes zero.
    """
    m = len(size)
    for k in range(m):
        pivot_row = k
        for i in range(k + 1, m):
            if abs(work[i, k]) > abs(work[pivot_row, k]):
                pivot_row = i
        scale = 1 / work[pivot_row, k] if work[pivot_row, k] else 0.0
        for c in range(m + sides):
            entry = work[pivot_row, c] * scale
            work[pivot_row, c] = work[k, c]
            work[k, c] = entry
        for i in range(m):
            factor = work[i, k] if i != k else 0.0
            for c in range(m + sides):
                work[i, c] -= factor * work[k, c]
