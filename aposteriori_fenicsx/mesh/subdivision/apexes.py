"""The apex from which a cell is coned: each of its facets, or *walls*, is joined to that point to make a simplex.

The apex must lie in the cell's *kernel*, the set of points about which it is star-shaped. A point's *margin* is its
least height over a wall, each height divided by the root mean square extent of the cell in that direction. It is
positive in the kernel, about 1 at the centroid of a convex cell, and blind to stretching.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.ragged import Ragged
from ...kernels.types import FloatArray, IntArray
from ..vectors import Vector, cross, dot, minus, moved, point
from .rays import DIRECTION

# The relative error of a difference or product of coordinates.
ROUNDING = 2 * float(np.finfo(float).eps)
# Below this margin the cone has slivers, and a better apex is sought.
SOUND_MARGIN = 0.02
# The search for an apex is a linear programme, solved by an interior point method. It takes at most so many Newton
# steps.
_MOST_NEWTON_STEPS = 300
# Below this squared Newton decrement the point is near the central path, and the duality gap is narrowed.
_CENTRED = 0.1
# A margin that is still undecided at this duality gap is too thin to use.
_LEAST_GAP = 1e-7


class Apexes(NamedTuple):
    """A candidate apex for each cell.

    Attributes:
        points: Shape (cells, d).
        margins: Positive where the cell is star-shaped about its point.
        windings: How many times the walls wind around the point: 1, unless the cell crosses itself.
    """

    points: FloatArray
    margins: FloatArray
    windings: FloatArray


def find_apexes(points: FloatArray, walls: Ragged, centroids: FloatArray) -> Apexes:
    """Each cell's centroid if its margin is sound, and else the point whose margin is nearly the best."""
    apexes = centroids.copy()
    _, margins, windings = _margins(
        points=points, walls=walls.values, offsets=walls.offsets, apexes=apexes, keep_planes=False
    )
    hard = np.flatnonzero(margins < SOUND_MARGIN)
    if len(hard):
        walls = walls.take(hard)
        planes = _margins(
            points=points, walls=walls.values, offsets=walls.offsets, apexes=apexes[hard], keep_planes=True
        )[0]
        apexes[hard] += _deepest_points(planes, walls.offsets)
        _, margins[hard], windings[hard] = _margins(
            points=points, walls=walls.values, offsets=walls.offsets, apexes=apexes[hard], keep_planes=False
        )
    return Apexes(apexes, margins, windings)


@njit_cached
def _normal(a: Vector, b: Vector, c: Vector, d: int) -> Vector:
    """The normal of the wall with these corners, (d − 1)! times as long as its area."""
    return cross(minus(b, a), minus(c, a) if d == 3 else (0.0, 0.0, 1.0))


@njit_cached
def cell_moments(points: FloatArray, walls: IntArray, offsets: IntArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """For each cell: d! times its signed volume, its centroid, and how much of the former may be rounding."""
    d = points.shape[1]
    count = len(offsets) - 1
    volumes = np.zeros(count)
    centroids = np.empty((count, d))
    noise = np.zeros(count)
    for cell in range(count):
        base = point(points, walls[offsets[cell], 0])
        moment = (0.0, 0.0, 0.0)
        for w in range(offsets[cell], offsets[cell + 1]):
            a, b = minus(point(points, walls[w, 0]), base), minus(point(points, walls[w, 1]), base)
            c = minus(point(points, walls[w, d - 1]), base)
            normal = _normal(a, b, c, d)
            volumes[cell] += dot(normal, a)
            moment = moved(moment, dot(normal, a) / (d + 1), moved(moved(a, 1.0, b), d - 2.0, c))
            for k in range(3):
                noise[cell] += ROUNDING * abs(normal[k]) * (abs(base[k]) + 4 * abs(a[k]))
        for k in range(d):
            centroids[cell, k] = base[k] + moment[k] / volumes[cell]
    return volumes, centroids, noise


@njit_cached
def _margins(
    points: FloatArray, walls: IntArray, offsets: IntArray, apexes: FloatArray, keep_planes: bool
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Measure each cell from its apex. In the loop, x, y and z are the rows of its vertices' second moment.

    Returns:
        Each wall's scaled normal and height, shape (walls, d + 1), or no rows without `keep_planes`. Then each apex's
        margin, and its winding number.
    """
    d = points.shape[1]
    count = len(offsets) - 1
    planes = np.empty((len(walls) * keep_planes, d + 1))
    margins = np.full(count, np.inf)
    windings = np.zeros(count)
    for cell in range(count):
        apex = point(apexes, cell)
        start = offsets[cell]
        end = offsets[cell + 1]
        x = (0.0, 0.0, 0.0)
        y = (0.0, 0.0, 0.0)
        z = (0.0, 0.0, 0.0)
        margin = np.inf
        ray_hits = 0
        for w in range(start, end):
            for j in range(d):
                a = minus(point(points, walls[w, j]), apex)
                x = moved(x, a[0], a)
                y = moved(y, a[1], a)
                z = moved(z, a[2], a)
        slack = -64 * ROUNDING * (x[0] + y[1] + z[2]) ** ((d - 1) / 2)
        for w in range(start, end):
            a, b = minus(point(points, walls[w, 0]), apex), minus(point(points, walls[w, 1]), apex)
            c = minus(point(points, walls[w, d - 1]), apex)
            normal = _normal(a, b, c, d)
            spread = dot(normal, (dot(x, normal), dot(y, normal), dot(z, normal))) / (d * (end - start))
            # The floor is the rounding of that sum, which swamps the extent of a very thin cell.
            floor = ROUNDING * (x[0] * normal[0] ** 2 + y[1] * normal[1] ** 2 + z[2] * normal[2] ** 2)
            height = dot(normal, a)
            extent = np.sqrt(max(spread, floor))
            margin = min(margin, height / extent)
            if d == 2:
                ray_hits += (cross(a, DIRECTION)[2] >= slack) & (cross(DIRECTION, b)[2] >= slack)
            else:
                u = cross(DIRECTION, a)
                v = cross(DIRECTION, b)
                ray_hits += (dot(u, b) >= slack) & (dot(v, c) >= slack) & (-dot(u, c) >= slack)
            if keep_planes:
                for k in range(d):
                    planes[w, k] = normal[k] / extent
                planes[w, d] = height / extent
        # Walls that all face the apex wind around it at most as often as one ray meets or grazes them.
        margins[cell] = margin
        windings[cell] = 1.0 if ray_hits == 1 and margin > 0 else _winding(points, walls, start, end, apex)
    return planes, margins, windings


@njit_cached
def _winding(points: FloatArray, walls: IntArray, start: int, end: int, apex: Vector) -> float:
    """The sum of the angles of these walls, in turns. That of a triangle is after Van Oosterom and Strackee."""
    d = points.shape[1]
    angle = 0.0
    for w in range(start, end):
        a, b = minus(point(points, walls[w, 0]), apex), minus(point(points, walls[w, 1]), apex)
        c = minus(point(points, walls[w, d - 1]), apex)
        p = np.sqrt(dot(a, a))
        q = np.sqrt(dot(b, b))
        r = np.sqrt(dot(c, c))
        cosine = dot(a, b) if d == 2 else p * q * r + dot(a, b) * r + dot(b, c) * p + dot(c, a) * q
        angle += np.arctan2(dot(_normal(a, b, c, d), a), cosine)
    return angle / (2 * np.pi)


@njit_cached
def _deepest_points(planes: FloatArray, offsets: IntArray) -> FloatArray:
    """For each cell's planes (n, h), nearly maximise t subject to n·x + t ≤ h. Returns the points x.

    Damped Newton steps follow the central path of the logarithmic barrier, which keeps x central where the optimum
    is not one point.
    """
    d = planes.shape[1] - 1
    count = len(offsets) - 1
    deepest = np.zeros((count, d))
    x = np.zeros(d + 1)
    row = np.ones(d + 2)
    system = np.zeros((d + 1, d + 2))
    for cell in range(count):
        start, end = offsets[cell], offsets[cell + 1]
        x[:] = 0.0
        for w in range(start, end):
            x[d] = min(x[d], planes[w, d] - 0.5)
        gap = 1.0
        for _ in range(_MOST_NEWTON_STEPS):
            system[:] = 0.0
            system[d, d + 1] = (end - start) / gap
            for w in range(start, end):
                slack = planes[w, d] - x[d]
                for k in range(d):
                    slack -= planes[w, k] * x[k]
                for k in range(d):
                    row[k] = planes[w, k] / slack
                row[d] = 1 / slack
                row[d + 1] = -1.0
                for i in range(d + 1):
                    for k in range(i, d + 2):
                        system[i, k] += row[i] * row[k]
            decrement = 0.0
            for i in range(d + 1):
                decrement += system[i, d + 1] ** 2 / system[i, i]
                for j in range(i + 1, d + 1):
                    for k in range(j, d + 2):
                        system[j, k] -= system[i, j] * system[i, k] / system[i, i]
            if not 0 <= decrement < np.inf:
                break
            for i in range(d, -1, -1):
                row[i] = system[i, d + 1]
                for k in range(i + 1, d + 1):
                    row[i] -= system[i, k] * row[k]
                row[i] /= system[i, i]
                x[i] += row[i] / (1 + np.sqrt(decrement))
            if decrement < _CENTRED:
                if gap < x[d] or x[d] + 2 * gap < 0 or gap < _LEAST_GAP:
                    break
                gap /= 4
        for k in range(d):
            deepest[cell, k] = x[k]
    return deepest
