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
    return Ragged(*_wrap(np.ascontiguousarray(points), np.ascontiguousarray(edges.values), edges.offsets, noise))


@njit_cached
def _side(points: FloatArray, a: int, b: int, c: int, noise: float) -> int:
    """1 if c lies to the left of the line from a to b, -1 if to the right, 0 if the triangle is flat."""
    ux, uy = points[b, 0] - points[a, 0], points[b, 1] - points[a, 1]
    vx, vy = points[c, 0] - points[a, 0], points[c, 1] - points[a, 1]
    area, doubt = ux * vy - uy * vx, noise * (abs(ux) + abs(uy) + abs(vx) + abs(vy))
    return int(area > doubt) - int(area < -doubt)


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
def _wrap(points: FloatArray, edges: IntArray, offsets: IntArray, noises: FloatArray) -> tuple[IntArray, IntArray]:
    """Advance a front from the edges: each takes the free vertex that sees it under the widest angle."""
    triangles, ends = np.empty((2 * len(edges), 3), np.int64), np.zeros(len(offsets), np.int64)
    front, cotangents = np.empty((3 * len(edges), 2), np.int64), np.empty(3 * len(edges))
    for polygon in range(len(offsets) - 1):
        size, made, noise, sound = offsets[polygon + 1] - offsets[polygon], ends[polygon], noises[polygon], True
        for e in range(size):
            front[e, 0], front[e, 1] = edges[offsets[polygon] + e, 0], edges[offsets[polygon] + e, 1]
            for other in range(e):
                sound = sound and not _cross(points, front[e, 0], front[e, 1], front[other, 0], front[other, 1], noise)
        while sound and size > 0 and made < 2 * offsets[polygon + 1]:
            size -= 1
            a, b, c = front[size, 0], front[size, 1], -1
            for e in range(size):
                p, cotangents[e] = front[e, 0], np.inf
                if _side(points, a, b, p, noise) > 0:
                    ux, uy = points[a, 0] - points[p, 0], points[a, 1] - points[p, 1]
                    vx, vy = points[b, 0] - points[p, 0], points[b, 1] - points[p, 1]
                    cotangents[e] = (ux * vx + uy * vy) / (ux * vy - uy * vx)
            while sound and c < 0:
                best = 0
                for e in range(size):
                    best = e if cotangents[e] < cotangents[best] else best
                sound = size > 0 and cotangents[best] < np.inf
                if sound and _is_free(points, front, size, a, b, front[best, 0], noise):
                    c = front[best, 0]
                cotangents[best] = np.inf
            triangles[made, 0], triangles[made, 1], triangles[made, 2] = a, b, c
            made += 1
            for p, q in ((b, c), (c, a)):
                e = 0
                while e < size and (front[e, 0] != p or front[e, 1] != q):
                    e += 1
                if e < size:
                    size -= 1
                    front[e, 0], front[e, 1] = front[size, 0], front[size, 1]
                else:
                    front[size, 0], front[size, 1] = q, p
                    size += 1
        ends[polygon + 1] = made if sound and size == 0 else ends[polygon]
    return triangles[: ends[-1]], ends
