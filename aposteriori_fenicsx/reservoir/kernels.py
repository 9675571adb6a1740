"""What the kernels of all fluids share."""

from ..arrays.compiled import Size, tight
from ..arrays.types import FloatArray


@tight
def eliminate(size: Size, work: FloatArray, sides: int) -> None:
    """Solve the m equations in the first rows of `work`. So many right sides, from column m on, become solutions."""
    m = len(size)
    for k in range(m):
        best = k
        for i in range(k + 1, m):
            if abs(work[i, k]) > abs(work[best, k]):
                best = i
        scale = 1 / work[best, k] if work[best, k] else 0.0
        for c in range(m + sides):
            entry = work[best, c] * scale
            work[best, c] = work[k, c]
            work[k, c] = entry
        for i in range(m):
            factor = work[i, k] if i != k else 0.0
            for c in range(m + sides):
                work[i, c] -= factor * work[k, c]
