"""Cartesian grids, and the same cut into simplices."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ...kernels.numbering import pair_up
from ...kernels.ragged import Ragged
from ...kernels.types import FloatArray, IntArray
from ...parallel.exchange import Route, block_of
from ..partition import partition
from ..polytopes import OUTSIDE, GlobalIds, Polytopes
from ..submesh import SIDE_VERTICES
from .domains import Domain, grid_shape

# A square or cube gets the same number of cells along each axis if that misses the wanted count by at most this share.
_COUNT_TOLERANCE = 0.2


def even_shape(domain: Domain, cells: float) -> IntArray:
    """The shape of a grid with about so many cells in the domain, and the same number along sides of one length."""
    if domain.notched:
        return np.full(
            domain.dimension, 2 * max(1, round((cells / (2**domain.dimension - 1)) ** (1 / domain.dimension)))
        )
    shape = grid_shape(domain.lengths, cells)
    if np.all(domain.lengths == domain.lengths[0]):
        side = max(1, round(cells ** (1 / domain.dimension)))
        if abs(side**domain.dimension - cells) <= _COUNT_TOLERANCE * cells:
            shape[:] = side
    return shape


def cartesian(comm: MPI.Comm, domain: Domain, shape: IntArray) -> Polytopes:
    """This rank's share of `shape` boxes along the axes of the domain's bounding box; x runs fastest. Collective."""
    d = domain.dimension
    boxes = _own_boxes(comm, domain, shape)
    points, ticks, vertices = _lattice(domain, shape, boxes)
    cells = np.full(np.subtract(vertices.shape, 1), OUTSIDE)
    cells[*(boxes - ticks[:, :1])[::-1]] = np.arange(boxes.shape[1])
    around = [(0,), (1,)] if d == 2 else [(0, 0), (1, 0), (1, 1), (0, 1)]
    point_ids = _flat(ticks, shape + 1)
    faces = []
    face_cells = []
    face_ids = []
    for axis in range(d):
        planes = np.moveaxis(vertices, axis, 0)
        layers = np.pad(np.moveaxis(cells, axis, 0), [(1, 1)] + [(0, 0)] * (d - 1), constant_values=OUTSIDE)
        corners = [planes[:, *(slice(1, None) if step else slice(-1) for step in steps)] for steps in around]
        faces.append(np.stack([np.moveaxis(corner, 0, axis).ravel() for corner in corners], axis=1))
        face_cells.append(np.stack([np.moveaxis(side, 0, axis).ravel() for side in (layers[:-1], layers[1:])], axis=1))
        face_ids.append(axis * np.prod(shape + 1) + point_ids[faces[-1][:, 0]])
    ids = GlobalIds(point_ids, np.concatenate(face_ids), *_box_ids(domain, shape, boxes))
    return Polytopes(points, Ragged.of_table(np.concatenate(faces)), np.concatenate(face_cells), ids=ids)


def simplex(comm: MPI.Comm, domain: Domain, cells: int) -> Polytopes:
    """This rank's share of a grid whose boxes are each cut into d! simplices around a diagonal. Collective.

    Each box is the mirror image of the next.
    """
    d = domain.dimension
    parts = math.factorial(domain.dimension)
    shape = even_shape(domain, cells / parts)
    boxes = _own_boxes(comm, domain, shape)
    points, ticks, vertices = _lattice(domain, shape, boxes)
    strides = np.cumprod([1, *vertices.shape[:0:-1]])[::-1]
    mirrored = boxes[::-1].T % 2
    starts = ((boxes - ticks[:, :1])[::-1].T + mirrored) @ strides
    steps = ((1 - 2 * mirrored) * strides)[:, list(itertools.permutations(range(d)))]
    paths = np.cumsum(np.insert(steps, 0, 0, axis=2), axis=2)
    simplices = np.sort((starts[:, None, None] + paths).reshape(-1, d + 1), axis=1)

    # No two facets have the same centroid, and d times a centroid is a point of the lattice.
    weights = _flat(ticks, d * shape + 1)[simplices]
    face_ids, first, faces = np.unique(
        (weights.sum(axis=1, keepdims=True) - weights).ravel(), return_index=True, return_inverse=True
    )
    loops = simplices[first[:, None] // (d + 1), SIDE_VERTICES[d][first % (d + 1)]]
    box_ids, count = _box_ids(domain, shape, boxes)
    ids = GlobalIds(
        _flat(ticks, shape + 1), face_ids, (parts * box_ids[:, None] + np.arange(parts)).ravel(), parts * count
    )
    return Polytopes(points, Ragged.of_table(loops), pair_up(faces, first) // (d + 1), ids=ids)


def _own_boxes(comm: MPI.Comm, domain: Domain, shape: IntArray) -> IntArray:
    """Shape (d, boxes): the places along each axis of this rank's boxes, in their order."""
    boxes = np.array(np.unravel_index(block_of(comm, int(shape.prod())), shape[::-1])[::-1])
    if domain.notched:
        boxes = boxes[:, (boxes >= shape[:, None] // 2).any(axis=0)]
    if comm.size == 1:
        return boxes
    return Route(comm, partition(comm, boxes.T.astype(np.float64), np.ones(boxes.shape[1], np.int64))).send(boxes.T).T


def _box_ids(domain: Domain, shape: IntArray, boxes: IntArray) -> tuple[IntArray, int]:
    """The place of each box among all those in the domain, and their number."""
    ids = _flat(boxes, shape)
    notch = shape // 2 * domain.notched
    level = np.ones(boxes.shape[1], bool)
    for axis in range(domain.dimension)[::-1] if domain.notched else ():
        ids -= level * np.minimum(boxes[axis], notch[axis]) * notch[:axis].prod()
        level &= boxes[axis] < notch[axis]
    return ids, int(shape.prod() - notch.prod())


class _Lattice(NamedTuple):
    """The grid points of a block of boxes.

    Attributes:
        points: Shape (points, d).
        ticks: Shape (d, points): each point's index along each axis of the whole grid.
        vertices: The rows of `points`, as an array indexed by (z,) y and x.
    """

    points: FloatArray
    ticks: IntArray
    vertices: IntArray


def _lattice(domain: Domain, shape: IntArray, boxes: IntArray) -> _Lattice:
    """The grid points of the least block around these boxes."""
    low, high = (boxes.min(axis=1), boxes.max(axis=1)) if boxes.size else np.zeros((2, len(shape)), np.int64)
    sizes = (high - low + 2)[::-1]
    ticks = np.indices(tuple(sizes))[::-1].reshape(len(shape), -1) + low[:, None]
    return _Lattice(domain.place((ticks / shape[:, None]).T), ticks, np.arange(sizes.prod()).reshape(sizes))


def _flat(places: IntArray, shape: IntArray) -> IntArray:
    """The flat indices, with x running fastest, of places of shape (d, n) in a grid of this shape."""
    return np.cumprod([1, *shape[:-1]]) @ places
