"""Voronoi cells in a box, each cut out of the box by the bisectors to its neighbours.

A vertex of a cell lies on d planes, each named by the neighbour beyond it, or by −1 − 2 axis − side for a side of the
box. It is linked to d others: link j runs along all its planes but plane j. This holds in 2D and in 3D alike.
"""

from dataclasses import dataclass

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.types import FloatArray, IntArray
from ..vectors import cross, dot, minus, moved
from .seeds import Bins, Search, Seeds

# No cell has nearly so many vertices.
MOST_VERTICES = 128
_MEAN_VERTICES = {2: 7, 3: 32}


@dataclass(frozen=True, eq=False)
class Diagram:
    """Voronoi cells, each with its own copies of its vertices.

    Attributes:
        corners: Shape (vertices, d).
        planes: The same shape: rows of the seeds.
        links: The same shape: rows of these arrays.
        offsets: The vertices of cell c are those from `offsets[c]` to `offsets[c + 1]`.
        centroids: Shape (cells, d).
        radii: From each seed to its farthest vertex.
        shortest: Each cell's shortest edge, in widths of a bin.
    """

    corners: FloatArray
    planes: IntArray
    links: IntArray
    offsets: IntArray
    centroids: FloatArray
    radii: FloatArray
    shortest: FloatArray


def clip_cells(bins: Bins, seeds: Seeds, rows: IntArray, *, with_vertices: bool = False) -> Diagram:
    """The cells of these rows of the seeds. Unless their vertices are asked for, those arrays are empty."""
    d = len(bins.lengths)
    shape = (_MEAN_VERTICES[d] * len(rows) + 8 * MOST_VERTICES) * with_vertices, d
    vertices = corners, planes, links = np.empty(shape), np.empty(shape, np.int64), np.empty(shape, np.int64)
    # The length of a tuple is known to the compiler, which so unrolls the loops over the axes.
    offsets, *measures = _clip_all(seeds.points, rows, tuple(bins.lengths), bins.widths, seeds.search, vertices)
    return Diagram(corners[: offsets[-1]], planes[: offsets[-1]], links[: offsets[-1]], offsets, *measures)


@njit_cached
def _clip_all(
    seeds: FloatArray,
    rows: IntArray,
    lengths: tuple[float, ...],
    widths: FloatArray,
    search: Search,
    vertices: tuple[FloatArray, IntArray, IntArray],
) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
    d, (bins, members, starts, steps, gaps), (all_corners, all_planes, all_links) = len(lengths), search, vertices
    offsets, centroids = np.zeros(len(rows) + 1, np.int64), np.empty((len(rows), d))
    radii, shortest = np.empty(len(rows)), np.empty(len(rows))
    room = 3 * MOST_VERTICES
    arms, heights = np.zeros((room, 3)), np.empty(room)
    planes, links = np.empty((room, 3), np.int64), np.empty((room, 3), np.int64)
    near, distances, anchors = np.empty(len(seeds), np.int64), np.empty(len(seeds)), np.full(len(seeds) + 2 * d, -1)
    gone = np.empty(room, np.int64)
    for cell in range(len(rows)):
        own, size, radius, step = rows[cell], 1 << d, np.inf, 0
        seed = (seeds[own, 0], seeds[own, 1], seeds[own, 2] if d == 3 else 0.0)
        for v in range(size):
            for k in range(d):
                side = v >> k & 1
                arms[v, k], planes[v, k], links[v, k] = side * lengths[k] - seed[k], -1 - 2 * k - side, v ^ 1 << k
        # A seed more than twice as far as the farthest vertex cannot cut the cell. All lengths are squared.
        while step < len(steps) and gaps[step] < 4 * radius:
            gap, found = gaps[step], 0
            while step < len(steps) and gaps[step] == gap:
                for member in range(starts[bins[own] + steps[step]], starts[bins[own] + steps[step] + 1]):
                    other, distance = members[member], 0.0
                    for k in range(d):
                        distance += (seeds[other, k] - seed[k]) ** 2
                    near[found], distances[found] = other, distance
                    found += (distance < 4 * radius) & (other != own)
                step += 1
            # The nearest go first, which spares most cuts that a later one would undo.
            for i in range(1, found):
                other, distance, j = near[i], distances[i], i
                while j > 0 and distances[j - 1] > distance:
                    near[j], distances[j] = near[j - 1], distances[j - 1]
                    j -= 1
                near[j], distances[j] = other, distance
            for i in range(found):
                if distances[i] >= 4 * radius:
                    break
                other, lost = near[i], 0
                normal = minus((seeds[other, 0], seeds[other, 1], seeds[other, 2] if d == 3 else 0.0), seed)
                for v in range(size):
                    heights[v], gone[lost] = dot(normal, (arms[v, 0], arms[v, 1], arms[v, 2])) - distances[i] / 2, v
                    lost += heights[v] > 0
                if lost == 0:
                    continue

                # Each link from a vertex that goes to one that stays gives a new vertex.
                fresh = size
                for g in range(lost):
                    v = gone[g]
                    for j in range(d):
                        kept = links[v, j]
                        if heights[kept] <= 0:
                            share = heights[kept] / (heights[kept] - heights[v])
                            for k in range(d):
                                arms[size, k] = arms[kept, k] + share * (arms[v, k] - arms[kept, k])
                                planes[size, k], links[size, k] = planes[v, k], size
                                links[kept, k] = size if links[kept, k] == v else links[kept, k]
                            planes[size, j], links[size, j] = other, kept
                            size += 1
                # New vertices are linked along the new plane, and in 3D along one old plane.
                for v in range(fresh, size):
                    for j in range(d):
                        if planes[v, j] != other:
                            along = planes[v, 0] + planes[v, 1] + (planes[v, 2] - other if d == 3 else 0) - planes[v, j]
                            mate = v
                            for w in range(fresh, size):
                                on = (along == planes[w, 0]) | (along == planes[w, 1]) | (along == planes[w, d - 1])
                                mate = w if on & (w != v) else mate
                            links[v, j] = mate
                # The last vertices fill the places of those that go.
                for g in range(lost - 1, -1, -1):
                    v, size = gone[g], size - 1
                    if v < size:
                        for j in range(d):
                            arms[v, j], planes[v, j], links[v, j] = arms[size, j], planes[size, j], links[size, j]
                            w = links[v, j]
                            for k in range(d):
                                links[w, k] = v if links[w, k] == size else links[w, k]
                if size > MOST_VERTICES:
                    raise RuntimeError("a Voronoi cell has too many vertices")
                radius = 0.0
                for v in range(size):
                    radius = max(radius, arms[v, 0] ** 2 + arms[v, 1] ** 2 + arms[v, 2] ** 2)

        # Each link spans a simplex with the seed, and in 3D with the first vertex of a face that it borders.
        volume, moment, least, stamp = 0.0, (0.0, 0.0, 0.0), np.inf, cell * MOST_VERTICES
        for v in range(size):
            for i in range(d if d == 3 else 0):
                anchors[planes[v, i]] = stamp + v if anchors[planes[v, i]] < stamp else anchors[planes[v, i]]
            for j in range(d):
                w = links[v, j]
                if w < v:
                    continue
                a, b, length = (arms[v, 0], arms[v, 1], arms[v, 2]), (arms[w, 0], arms[w, 1], arms[w, 2]), 0.0
                for k in range(d):
                    length += ((a[k] - b[k]) / widths[k]) ** 2
                least = min(least, length)
                for i in range(1, d):
                    u = anchors[planes[v, (j + i) % d]] - stamp
                    c = (arms[u, 0], arms[u, 1], arms[u, 2]) if d == 3 else (0.0, 0.0, 1.0)
                    part = abs(dot(cross(a, b), c))
                    volume, moment = volume + part, moved(moment, part, moved(moved(a, 1.0, b), 1.0, c))
        radii[cell], shortest[cell] = np.sqrt(radius), np.sqrt(least)
        for k in range(d):
            centroids[cell, k] = seed[k] + moment[k] / ((d + 1) * volume)

        if len(all_corners):
            start, offsets[cell + 1] = offsets[cell], offsets[cell] + size
            if start + size > len(all_corners):
                raise RuntimeError("the Voronoi cells have too many vertices")
            for v in range(size):
                for k in range(d):
                    all_corners[start + v, k] = seed[k] + arms[v, k]
                    all_planes[start + v, k], all_links[start + v, k] = planes[v, k], start + links[v, k]
                for k in range(d):
                    if planes[v, k] < 0:
                        axis, side = divmod(-1 - planes[v, k], 2)
                        all_corners[start + v, axis] = side * lengths[axis]
    return offsets, centroids, radii, shortest
