"""Convex parts of simplices: cut them by planes, and split them into simplices.

Points are barycentric coordinates in the simplex, and a plane is an affine function's values at the simplex's corners.
A polygon lists its vertices in order, and a segment is a polygon of two. A polyhedron is a graph in which each vertex
has three neighbours. Whoever comes from one of them and leaves by the next walks around a face. Cutting such a graph
needs only the side that each vertex is on, so rounding cannot make it inconsistent.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ...kernels.compiled import as_kernel_array, njit_cached
from ...kernels.ragged import offsets_of, ranges, sum_by
from ...kernels.types import FloatArray, IntArray

_NEIGHBOURS_IN_TETRAHEDRON = np.array([[1, 3, 2], [2, 3, 0], [0, 3, 1], [1, 2, 0]])


@dataclass(frozen=True, eq=False)
class ConvexParts:
    """Some convex parts, each of a simplex of dimension k. Nothing here is collective.

    Attributes:
        vertices: Shape (vertices, k + 1).
        neighbours: Shape (vertices, 3), counted within the part; with no columns unless k is 3.
        offsets: Part i has the vertices from `offsets[i]` to `offsets[i + 1]`. An empty one has none.
    """

    vertices: FloatArray
    neighbours: IntArray
    offsets: IntArray

    @classmethod
    def whole(cls, k: int, count: int) -> Self:
        """So many whole simplices."""
        neighbours = _NEIGHBOURS_IN_TETRAHEDRON if k == 3 else np.empty((k + 1, 0), np.int64)
        return cls(np.tile(np.eye(k + 1), (count, 1)), np.tile(neighbours, (count, 1)), (k + 1) * np.arange(count + 1))

    @classmethod
    def joined(cls, lists: list["ConvexParts"]) -> Self:
        """The parts of all the lists, in order."""
        vertices = np.concatenate([parts.vertices for parts in lists])
        neighbours = np.concatenate([parts.neighbours for parts in lists])
        return cls(vertices, neighbours, offsets_of(np.concatenate([np.diff(parts.offsets) for parts in lists])))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def take(self, rows: IntArray) -> "ConvexParts":
        """The given parts."""
        sizes = self.offsets[rows + 1] - self.offsets[rows]
        vertices = ranges(self.offsets[rows], sizes)
        return ConvexParts(self.vertices.take(vertices, 0), self.neighbours.take(vertices, 0), offsets_of(sizes))

    def span(self, planes: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The least and the greatest value on each part of its own affine function; `planes` has shape (k + 1, n)."""
        return _extremes(self.vertices, self.offsets, as_kernel_array(planes))

    def below(self, planes: FloatArray, levels: FloatArray) -> "ConvexParts":
        """Of each part, that in which its affine function is at most its level; `planes` has shape (n, k + 1)."""
        sizes = np.diff(self.offsets)
        heights = np.einsum("vi,vi->v", self.vertices, planes.repeat(sizes, axis=0)) - levels.repeat(sizes)
        if self.neighbours.shape[1]:
            return ConvexParts(*_cut_polyhedra(self.vertices, self.neighbours, self.offsets, heights))
        vertices, offsets = _cut_polygons(self.vertices, self.offsets, heights)
        return ConvexParts(vertices, np.empty((len(vertices), 0), np.int64), offsets)

    @cached_property
    def simplices(self) -> tuple[IntArray, FloatArray]:
        """Simplices that make up the parts: the part of each, and their corners, of shape (simplices, k + 1, k + 1)."""
        k = self.vertices.shape[1] - 1
        sizes = np.diff(self.offsets)
        if k == 3:
            parts, corners = _tetrahedra(self.neighbours, self.offsets)
        elif k == 2:
            counts = np.maximum(sizes - 2, 0)
            parts = np.repeat(np.arange(len(self)), counts)
            second = ranges(self.offsets[:-1] + 1, counts)
            corners = np.column_stack([self.offsets[parts], second, second + 1])
        else:
            parts = np.flatnonzero(sizes)
            along = np.lexsort([self.vertices[:, 1], np.repeat(np.arange(len(self)), sizes)])
            corners = along[np.column_stack([self.offsets[parts], self.offsets[parts + 1] - 1])]
        return parts, self.vertices[corners]

    @cached_property
    def simplex_shares(self) -> FloatArray:
        """The measure of each of `simplices` over that of the whole simplex."""
        corners = self.simplices[1]
        edges = (corners[:, 1:, 1:] - corners[:, :1, 1:]).transpose(1, 2, 0)
        if len(edges) == 3:
            return np.abs((edges[0] * np.cross(edges[1], edges[2], axis=0)).sum(axis=0))
        return np.abs(edges[0, 0] * edges[1, 1] - edges[0, 1] * edges[1, 0] if len(edges) == 2 else edges[0, 0])

    @property
    def shares(self) -> FloatArray:
        """The measure of each part over that of its simplex."""
        return sum_by(self.simplices[0], self.simplex_shares, len(self))


@njit_cached
def _extremes(vertices: FloatArray, offsets: IntArray, planes: FloatArray) -> tuple[FloatArray, FloatArray]:
    low = np.empty(len(offsets) - 1)
    high = np.empty(len(offsets) - 1)
    for part in range(len(low)):
        least = np.inf
        greatest = -np.inf
        for vertex in range(offsets[part], offsets[part + 1]):
            value = 0.0
            for i in range(len(planes)):
                value += planes[i, part] * vertices[vertex, i]
            least = min(least, value)
            greatest = max(greatest, value)
        low[part] = least
        high[part] = greatest
    return low, high


@njit_cached
def _put_crossing(vertices: FloatArray, heights: FloatArray, a: int, b: int, result: FloatArray, row: int) -> None:
    """The point of height zero between two vertices. Exchanging the two, or the heights' sign, gives the same bits."""
    weight_of_a = heights[b] / (heights[b] - heights[a])
    weight_of_b = heights[a] / (heights[a] - heights[b])
    for i in range(vertices.shape[1]):
        result[row, i] = weight_of_a * vertices[a, i] + weight_of_b * vertices[b, i]


@njit_cached
def _cut_polygons(vertices: FloatArray, offsets: IntArray, heights: FloatArray) -> tuple[FloatArray, IntArray]:
    """Keep the vertices whose height is at most zero, and add one on each edge that leaves or enters that set."""
    result = np.empty((2 * len(vertices), vertices.shape[1]))
    new_offsets = np.zeros(len(offsets), np.int64)
    count = 0
    for part in range(len(offsets) - 1):
        for vertex in range(offsets[part], offsets[part + 1]):
            following = vertex + 1 if vertex + 1 < offsets[part + 1] else offsets[part]
            if heights[vertex] <= 0:
                for i in range(vertices.shape[1]):
                    result[count, i] = vertices[vertex, i]
                count += 1
            if (heights[vertex] <= 0) != (heights[following] <= 0):
                _put_crossing(vertices, heights, vertex, following, result, count)
                count += 1
        new_offsets[part + 1] = count
    return result[:count], new_offsets


@njit_cached
def _turn(neighbours: IntArray, start: int, previous: int, vertex: int) -> int:
    """The place among a vertex's neighbours by which a walk around a face leaves it. Its part begins at `start`."""
    return 1 if neighbours[start + vertex, 0] == previous else 2 if neighbours[start + vertex, 1] == previous else 0


@njit_cached
def _cut_polyhedra(
    vertices: FloatArray, neighbours: IntArray, offsets: IntArray, heights: FloatArray
) -> tuple[FloatArray, IntArray, IntArray]:
    """As `_cut_polygons`. Each new vertex is then joined to the new one that a walk around its face comes to."""
    result = np.empty((2 * len(vertices), 4))
    linked = np.empty((2 * len(vertices), 3), np.int64)
    new_offsets = np.zeros(len(offsets), np.int64)
    places = np.empty(len(vertices), np.int64)
    for part in range(len(offsets) - 1):
        start = offsets[part]
        new_start = new_offsets[part]
        kept = 0
        for vertex in range(start, offsets[part + 1]):
            places[vertex] = kept
            kept += heights[vertex] <= 0
        count = kept
        for vertex in range(start, offsets[part + 1]):
            if not heights[vertex] <= 0:
                continue
            row = new_start + places[vertex]
            for i in range(4):
                result[row, i] = vertices[vertex, i]
            for j in range(3):
                other = start + neighbours[vertex, j]
                if heights[other] <= 0:
                    linked[row, j] = places[other]
                else:
                    _put_crossing(vertices, heights, vertex, other, result, new_start + count)
                    linked[row, j] = count
                    linked[new_start + count, 0] = places[vertex]
                    count += 1
        for new in range(kept, count):
            previous = new
            current = linked[new_start + new, 0]
            for _ in range(kept):
                if current < kept:
                    previous, current = (
                        current,
                        linked[new_start + current, _turn(linked, new_start, previous, current)],
                    )
            linked[new_start + new, 2] = current
            linked[new_start + current, 1] = new
        new_offsets[part + 1] = new_start + count
    return result[: new_offsets[-1]], linked[: new_offsets[-1]], new_offsets


@njit_cached
def _tetrahedra(neighbours: IntArray, offsets: IntArray) -> tuple[IntArray, IntArray]:
    """Join each part's first vertex to a fan of triangles on every face that does not hold it."""
    parts = np.empty(3 * len(neighbours), np.int64)
    corners = np.empty((3 * len(neighbours), 4), np.int64)
    walked = np.zeros(neighbours.shape, np.bool_)
    count = 0
    for part in range(len(offsets) - 1):
        start = offsets[part]
        for first in range(offsets[part + 1] - start):
            for way_out in range(3):
                vertex = first
                place = way_out
                while not walked[start + vertex, place]:
                    walked[start + vertex, place] = True
                    following = neighbours[start + vertex, place]
                    if first != 0 and vertex != first and following != first:
                        parts[count] = part
                        corners[count, 0] = start
                        corners[count, 1] = start + first
                        corners[count, 2] = start + vertex
                        corners[count, 3] = start + following
                        count += 1
                    vertex, place = following, _turn(neighbours, start, vertex, following)
    return parts[:count], corners[:count]
