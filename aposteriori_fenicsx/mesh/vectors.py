"""Vectors of space as tuples, which compiled loops keep in registers. A plane point has the third coordinate 0."""

from ..kernels.compiled import njit_cached
from ..kernels.types import FloatArray

type Vector = tuple[float, float, float]


@njit_cached
def point(points: FloatArray, row: int) -> Vector:
    """One row of an array of shape (n, 2) or (n, 3)."""
    return points[row, 0], points[row, 1], points[row, 2] if points.shape[1] == 3 else 0.0


@njit_cached
def minus(a: Vector, b: Vector) -> Vector:
    """a − b."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@njit_cached
def moved(a: Vector, factor: float, b: Vector) -> Vector:
    """a + factor b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@njit_cached
def dot(a: Vector, b: Vector) -> float:
    """a · b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@njit_cached
def cross(a: Vector, b: Vector) -> Vector:
    """a × b."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
