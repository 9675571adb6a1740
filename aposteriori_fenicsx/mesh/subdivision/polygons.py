"""Constrained Delaunay triangulation of polygons, with no new points."""

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.ragged import Ragged
from ...kernels.types import FloatArray, IntArray


def triangulate(points: FloatArray, edges: Ragged, noise: FloatArray) -> Ragged:
    """Triangulate polygons, which may have holes, pinches and flat angles.

    Args:
        points: Shape (points, 2).
        edges: For each polygon, its edges as rows of two points, in any order, with the polygon to their left.
        noise: For each polygon, the distance within which a point counts as lying on a line.

    Returns:
        For each polygon, its counter-clockwise triangles as rows; none if it crosses itself.
    """
    return Ragged(
        *_advance_front(np.ascontiguousarray(points), np.ascontiguousarray(edges.values), edges.offsets, noise)
    )


@njit_cached
def _side(points: FloatArray, a: int, b: int, c: int, noise: float) -> int:
    """1 if c lies to the left of the line from a to b, -1 if to the right, 0 if the triangle is flat."""
    ux = points[b, 0] - points[a, 0]
    uy = points[b, 1] - points[a, 1]
    vx = points[c, 0] - points[a, 0]
    vy = points[c, 1] - points[a, 1]
    area = ux * vy - uy * vx
    uncertainty = noise * (abs(ux) + abs(uy) + abs(vx) + abs(vy))
    return int(area > uncertainty) - int(area < -uncertainty)


@njit_cached
def _cross(points: FloatArray, a: int, b: int, p: int, q: int, noise: float) -> bool:
    """Whether the segments ab and pq cross at a point inside both."""
    return (
        _side(points, a, b, p, noise) * _side(points, a, b, q, noise) < 0
        and _side(points, p, q, a, noise) * _side(points, p, q, b, noise) < 0
    )


@njit_cached
def _is_free(points: FloatArray, front: IntArray, size: int, a: int, b: int, c: int, noise: float) -> bool:
    """Whether the front keeps out of the triangle abc."""
    for e in range(size):
        p, q = front[e, 0], front[e, 1]
        if _cross(points, b, c, p, q, noise) or _cross(points, c, a, p, q, noise):
            return False
        if (p == c and q == b) or (p == a and q == c):
            return False
        if p != a and p != b and p != c and _side(points, a, b, p, noise) > 0:  # noqa: SIM102
            if _side(points, b, c, p, noise) >= 0 and _side(points, c, a, p, noise) >= 0:
                return False
    return True


@njit_cached
def _advance_front(
    points: FloatArray, edges: IntArray, offsets: IntArray, noises: FloatArray
) -> tuple[IntArray, IntArray]:
    """Advance a front from the edges: each takes the free vertex that sees it under the widest angle.

    Returns:
        The triangles, of shape (triangles, 3), and the offsets of each polygon's.
    """
    triangles = np.empty((2 * len(edges), 3), np.int64)
    ends = np.zeros(len(offsets), np.int64)
    front = np.empty((3 * len(edges), 2), np.int64)
    cotangents = np.empty(3 * len(edges))
    for polygon in range(len(offsets) - 1):
        front_size = offsets[polygon + 1] - offsets[polygon]
        triangle_count = ends[polygon]
        noise = noises[polygon]
        sound = True
        for e in range(front_size):
            front[e, 0], front[e, 1] = edges[offsets[polygon] + e, 0], edges[offsets[polygon] + e, 1]
            for other in range(e):
                sound = sound and not _cross(points, front[e, 0], front[e, 1], front[other, 0], front[other, 1], noise)
        while sound and front_size > 0 and triangle_count < 2 * offsets[polygon + 1]:
            front_size -= 1
            a = front[front_size, 0]
            b = front[front_size, 1]
            c = -1
            for e in range(front_size):
                p = front[e, 0]
                cotangents[e] = np.inf
                if _side(points, a, b, p, noise) > 0:
                    ux = points[a, 0] - points[p, 0]
                    uy = points[a, 1] - points[p, 1]
                    vx = points[b, 0] - points[p, 0]
                    vy = points[b, 1] - points[p, 1]
                    cotangents[e] = (ux * vx + uy * vy) / (ux * vy - uy * vx)
            while sound and c < 0:
                best = 0
                for e in range(front_size):
                    best = e if cotangents[e] < cotangents[best] else best
                sound = front_size > 0 and cotangents[best] < np.inf
                if sound and _is_free(points, front, front_size, a, b, front[best, 0], noise):
                    c = front[best, 0]
                cotangents[best] = np.inf
            triangles[triangle_count, 0] = a
            triangles[triangle_count, 1] = b
            triangles[triangle_count, 2] = c
            triangle_count += 1
            for p, q in ((b, c), (c, a)):
                e = 0
                while e < front_size and (front[e, 0] != p or front[e, 1] != q):
                    e += 1
                if e < front_size:
                    front_size -= 1
                    front[e, 0], front[e, 1] = front[front_size, 0], front[front_size, 1]
                else:
                    front[front_size, 0] = q
                    front[front_size, 1] = p
                    front_size += 1
        ends[polygon + 1] = triangle_count if sound and front_size == 0 else ends[polygon]
    return triangles[: ends[-1]], ends
