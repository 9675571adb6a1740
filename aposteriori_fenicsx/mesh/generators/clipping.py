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
# Space is set aside for so many vertices a cell. The means are 6 in 2D, and about 27 at most in 3D.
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
    corners = np.empty(shape)
    planes = np.empty(shape, np.int64)
    links = np.empty(shape, np.int64)
    # The length of a tuple is known to the compiler, which so unrolls the loops over the axes.
    offsets, centroids, radii, shortest = _clip_all(
        seeds=seeds.points,
        rows=rows,
        lengths=tuple(bins.lengths),
        widths=bins.widths,
        search=seeds.search,
        all_corners=corners,
        all_planes=planes,
        all_links=links,
    )
    used = slice(offsets[-1])
    return Diagram(
        corners=corners[used],
        planes=planes[used],
        links=links[used],
        offsets=offsets,
        centroids=centroids,
        radii=radii,
        shortest=shortest,
    )


@njit_cached
def _clip_all(
    seeds: FloatArray,
    rows: IntArray,
    lengths: tuple[float, ...],
    widths: FloatArray,
    search: Search,
    all_corners: FloatArray,
    all_planes: IntArray,
    all_links: IntArray,
) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
    """Clip the box by each seed's bisectors, nearest neighbour first.

    The arrays `all_corners`, `all_planes` and `all_links` are filled unless they are empty. In the loop, `arms` are the
    cell's vertices less its seed, and `heights` say how far beyond the bisector each lies.

    Returns:
        The `offsets`, `centroids`, `radii` and `shortest` of a `Diagram`.
    """
    d = len(lengths)
    bins, members, starts, steps, gaps = search
    offsets = np.zeros(len(rows) + 1, np.int64)
    centroids = np.empty((len(rows), d))
    radii = np.empty(len(rows))
    shortest = np.empty(len(rows))
    capacity = 3 * MOST_VERTICES
    arms = np.zeros((capacity, 3))
    heights = np.empty(capacity)
    planes = np.empty((capacity, 3), np.int64)
    links = np.empty((capacity, 3), np.int64)
    near = np.empty(len(seeds), np.int64)
    distances = np.empty(len(seeds))
    anchors = np.full(len(seeds) + 2 * d, -1)
    cut_off = np.empty(capacity, np.int64)
    for cell in range(len(rows)):
        own = rows[cell]
        vertex_count = 1 << d
        radius_squared = np.inf
        step = 0
        seed = (seeds[own, 0], seeds[own, 1], seeds[own, 2] if d == 3 else 0.0)
        for v in range(vertex_count):
            for k in range(d):
                side = v >> k & 1
                arms[v, k] = side * lengths[k] - seed[k]
                planes[v, k] = -1 - 2 * k - side
                links[v, k] = v ^ 1 << k
        # A seed more than twice as far as the farthest vertex cannot cut the cell. All lengths are squared.
        while step < len(steps) and gaps[step] < 4 * radius_squared:
            gap = gaps[step]
            near_count = 0
            while step < len(steps) and gaps[step] == gap:
                for member in range(starts[bins[own] + steps[step]], starts[bins[own] + steps[step] + 1]):
                    other = members[member]
                    distance = 0.0
                    for k in range(d):
                        distance += (seeds[other, k] - seed[k]) ** 2
                    near[near_count] = other
                    distances[near_count] = distance
                    near_count += (distance < 4 * radius_squared) & (other != own)
                step += 1
            # The nearest go first, which spares most cuts that a later one would undo.
            for i in range(1, near_count):
                other = near[i]
                distance = distances[i]
                j = i
                while j > 0 and distances[j - 1] > distance:
                    near[j] = near[j - 1]
                    distances[j] = distances[j - 1]
                    j -= 1
                near[j] = other
                distances[j] = distance
            for i in range(near_count):
                if distances[i] >= 4 * radius_squared:
                    break
                other = near[i]
                cut_count = 0
                normal = minus((seeds[other, 0], seeds[other, 1], seeds[other, 2] if d == 3 else 0.0), seed)
                for v in range(vertex_count):
                    heights[v] = dot(normal, (arms[v, 0], arms[v, 1], arms[v, 2])) - distances[i] / 2
                    cut_off[cut_count] = v
                    cut_count += heights[v] > 0
                if cut_count == 0:
                    continue

                # Each link from a vertex that goes to one that stays gives a new vertex.
                first_new = vertex_count
                for g in range(cut_count):
                    v = cut_off[g]
                    for j in range(d):
                        kept = links[v, j]
                        if heights[kept] <= 0:
                            share = heights[kept] / (heights[kept] - heights[v])
                            for k in range(d):
                                arms[vertex_count, k] = arms[kept, k] + share * (arms[v, k] - arms[kept, k])
                                planes[vertex_count, k] = planes[v, k]
                                links[vertex_count, k] = vertex_count
                                links[kept, k] = vertex_count if links[kept, k] == v else links[kept, k]
                            planes[vertex_count, j] = other
                            links[vertex_count, j] = kept
                            vertex_count += 1
                # New vertices are linked along the new plane, and in 3D along one old plane.
                for v in range(first_new, vertex_count):
                    for j in range(d):
                        if planes[v, j] != other:
                            along = planes[v, 0] + planes[v, 1] + (planes[v, 2] - other if d == 3 else 0) - planes[v, j]
                            mate = v
                            for w in range(first_new, vertex_count):
                                on = (along == planes[w, 0]) | (along == planes[w, 1]) | (along == planes[w, d - 1])
                                mate = w if on & (w != v) else mate
                            links[v, j] = mate
                # The last vertices fill the places of those that go.
                for g in range(cut_count - 1, -1, -1):
                    v = cut_off[g]
                    vertex_count -= 1
                    if v < vertex_count:
                        for j in range(d):
                            arms[v, j] = arms[vertex_count, j]
                            planes[v, j] = planes[vertex_count, j]
                            links[v, j] = links[vertex_count, j]
                            w = links[v, j]
                            for k in range(d):
                                links[w, k] = v if links[w, k] == vertex_count else links[w, k]
                if vertex_count > MOST_VERTICES:
                    raise RuntimeError("a Voronoi cell has too many vertices")
                radius_squared = 0.0
                for v in range(vertex_count):
                    radius_squared = max(radius_squared, arms[v, 0] ** 2 + arms[v, 1] ** 2 + arms[v, 2] ** 2)

        # Each link spans a simplex with the seed, and in 3D with the first vertex of a face that it borders.
        volume = 0.0
        moment = (0.0, 0.0, 0.0)
        least = np.inf
        stamp = cell * MOST_VERTICES
        for v in range(vertex_count):
            for i in range(d if d == 3 else 0):
                anchors[planes[v, i]] = stamp + v if anchors[planes[v, i]] < stamp else anchors[planes[v, i]]
            for j in range(d):
                w = links[v, j]
                if w < v:
                    continue
                a = (arms[v, 0], arms[v, 1], arms[v, 2])
                b = (arms[w, 0], arms[w, 1], arms[w, 2])
                length = 0.0
                for k in range(d):
                    length += ((a[k] - b[k]) / widths[k]) ** 2
                least = min(least, length)
                for i in range(1, d):
                    u = anchors[planes[v, (j + i) % d]] - stamp
                    c = (arms[u, 0], arms[u, 1], arms[u, 2]) if d == 3 else (0.0, 0.0, 1.0)
                    part = abs(dot(cross(a, b), c))
                    volume += part
                    moment = moved(moment, part, moved(moved(a, 1.0, b), 1.0, c))
        radii[cell] = np.sqrt(radius_squared)
        shortest[cell] = np.sqrt(least)
        for k in range(d):
            centroids[cell, k] = seed[k] + moment[k] / ((d + 1) * volume)

        if len(all_corners):
            start = offsets[cell]
            offsets[cell + 1] = offsets[cell] + vertex_count
            if start + vertex_count > len(all_corners):
                raise RuntimeError("the Voronoi cells have too many vertices")
            for v in range(vertex_count):
                for k in range(d):
                    all_corners[start + v, k] = seed[k] + arms[v, k]
                    all_planes[start + v, k] = planes[v, k]
                    all_links[start + v, k] = start + links[v, k]
                for k in range(d):
                    if planes[v, k] < 0:
                        axis, side = divmod(-1 - planes[v, k], 2)
                        all_corners[start + v, axis] = side * lengths[axis]
    return offsets, centroids, radii, shortest
