"""Voronoi cells in a box, each cut out of the box by the bisectors to its neighbours.

A vertex of a cell lies on d planes, each named by the neighbour beyond it, or by −1 − 2 axis − side for a side of the
box. It is linked to d others: link j runs along all its planes but plane j. This holds in 2D and in 3D alike.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from ...arrays.compiled import compiled
from ...arrays.ragged import Ragged
from ...arrays.types import FloatArray, IntArray
from ..vectors import cross, dot, minus, moved, point
from .domains import grid_shape

# Seeds are evenly spread, so no neighbour is farther than so many bins, and no cell has nearly so many vertices.
_REACH = 7
_CAPACITY = 256
_MEAN_VERTICES = {2: 7, 3: 32}


@dataclass(frozen=True, eq=False)
class Diagram:
    """Voronoi cells, each with its own copies of its vertices.

    Attributes:
        corners: Shape (vertices, d).
        planes: The same shape.
        links: The same shape: rows of these arrays.
        offsets: The vertices of cell c are those from `offsets[c]` to `offsets[c + 1]`.
        centroids: Shape (cells, d).
    """

    corners: FloatArray
    planes: IntArray
    links: IntArray
    offsets: IntArray
    centroids: FloatArray


def clip_cells(seeds: FloatArray, lengths: FloatArray) -> Diagram:
    """The Voronoi cells of evenly spread seeds in the box from the origin to `lengths`."""
    count, dimension = seeds.shape
    shape = grid_shape(lengths, count)
    widths, reach = lengths / shape, np.minimum(shape - 1, _REACH)
    # Empty bins around the box spare the search any test of its limits.
    padded = shape + 2 * reach
    strides = np.cumprod([1, *padded[:-1]])
    bins = (np.minimum((seeds / widths).astype(np.int64), shape - 1) + reach) @ strides
    members = Ragged.grouped(bins, np.arange(count), int(padded.prod()))
    steps = np.indices(tuple(2 * reach + 1)).reshape(dimension, -1).T - reach
    gaps = np.sum((np.maximum(np.abs(steps) - 1, 0) * widths) ** 2, axis=1)
    order = np.lexsort([np.sum((steps * widths) ** 2, axis=1), gaps])

    sides = np.array(list(itertools.product((0, 1), repeat=dimension)))
    box_links = np.arange(len(sides))[:, None] ^ 2 ** np.arange(dimension)[::-1]
    box = sides * lengths, -1 - 2 * np.arange(dimension) - sides, box_links
    search = bins, members.values, members.offsets, (steps @ strides)[order], gaps[order]
    return Diagram(*_clip_all(seeds, box, search, _MEAN_VERTICES[dimension] * count + 4 * _CAPACITY))


@compiled
def _clip_all(
    seeds: FloatArray,
    box: tuple[FloatArray, IntArray, IntArray],
    search: tuple[IntArray, IntArray, IntArray, IntArray, FloatArray],
    room: int,
) -> tuple[FloatArray, IntArray, IntArray, IntArray, FloatArray]:
    """`search` holds each seed's bin, each bin's seeds, and the steps to other bins with their squared gaps."""
    (count, d), (box_corners, box_planes, box_links), (bins, members, starts, steps, gaps) = seeds.shape, box, search
    corners, planes, links = np.empty((room, d)), np.empty((room, d), np.int64), np.empty((room, d), np.int64)
    offsets, centroids = np.zeros(count + 1, np.int64), np.empty((count, d))
    heights, anchors = np.empty(2 * _CAPACITY), np.full(count + 2 * d, -1)
    for cell in range(count):
        seed, start, radius = point(seeds, cell), offsets[cell], np.inf
        end = start + len(box_corners)
        for v in range(len(box_corners)):
            for k in range(d):
                corners[start + v, k], planes[start + v, k] = box_corners[v, k], box_planes[v, k]
                links[start + v, k] = start + box_links[v, k]
        for step in range(len(steps)):
            # A seed more than twice as far as the farthest vertex cannot cut the cell. All lengths are squared.
            if gaps[step] >= 4 * radius:
                break
            for member in range(starts[bins[cell] + steps[step]], starts[bins[cell] + steps[step] + 1]):
                other = members[member]
                normal = minus(point(seeds, other), seed)
                distance = dot(normal, normal)
                if other == cell or distance >= 4 * radius:
                    continue
                highest, radius = 0.0, 0.0
                for v in range(start, end):
                    arm = minus(point(corners, v), seed)
                    heights[v - start] = dot(normal, arm) - distance / 2
                    highest, radius = max(highest, heights[v - start]), max(radius, dot(arm, arm))
                if highest == 0:
                    continue
                if end - start > _CAPACITY // 2 or end + _CAPACITY > room:
                    raise RuntimeError("a Voronoi cell has too many vertices")

                # Each link from a vertex that goes to one that stays gives a new vertex.
                fresh = end
                for v in range(start, fresh):
                    for j in range(d if heights[v - start] > 0 else 0):
                        kept = links[v, j]
                        if heights[kept - start] <= 0:
                            share = heights[kept - start] / (heights[kept - start] - heights[v - start])
                            for k in range(d):
                                corners[end, k] = corners[kept, k] + share * (corners[v, k] - corners[kept, k])
                                planes[end, k], links[end, k] = planes[v, k], end
                                if links[kept, k] == v:
                                    links[kept, k] = end
                            planes[end, j], links[end, j], heights[end - start] = other, kept, 0.0
                            end += 1
                # New vertices are linked along the new plane, and in 3D along one old plane.
                for v in range(fresh, end):
                    for j in range(d):
                        if planes[v, j] != other:
                            along = planes[v, 0] + planes[v, 1] + (planes[v, 2] - other if d == 3 else 0) - planes[v, j]
                            for w in range(fresh, end):
                                if w != v and (along in (planes[w, 0], planes[w, 1], planes[w, d - 1])):
                                    links[v, j] = w
                # The last vertices fill the places of those that go.
                for v in range(fresh - 1, start - 1, -1):
                    if heights[v - start] > 0:
                        end -= 1
                        for j in range(d if v < end else 0):
                            corners[v, j], planes[v, j], links[v, j] = corners[end, j], planes[end, j], links[end, j]
                            for k in range(d):
                                if links[links[v, j], k] == end:
                                    links[links[v, j], k] = v
        offsets[cell + 1] = end

        # Each link spans a simplex with the seed, and in 3D with the first vertex of a face that it borders.
        volume, moment = 0.0, (0.0, 0.0, 0.0)
        for v in range(start, end):
            a = minus(point(corners, v), seed)
            for i in range(d):
                if anchors[planes[v, i]] < start:
                    anchors[planes[v, i]] = v
                c = minus(point(corners, anchors[planes[v, i]]), seed) if d == 3 else (0.0, 0.0, 1.0)
                for j in range(d):
                    if j != i and links[v, j] > v:
                        b = minus(point(corners, links[v, j]), seed)
                        size = abs(dot(cross(a, b), c))
                        volume, moment = volume + size, moved(moment, size, moved(moved(a, 1.0, b), 1.0, c))
        for k in range(d):
            centroids[cell, k] = seed[k] + moment[k] / ((d + 1) * volume)
    return corners[: offsets[-1]], planes[: offsets[-1]], links[: offsets[-1]], offsets, centroids
