"""Cartesian grids, and the same cut into simplices."""

import itertools
import math

import numpy as np

from ...arrays.ragged import Ragged
from ...arrays.types import BoolArray, FloatArray, IntArray
from ..polytopes import OUTSIDE, Polytopes, from_cell_faces
from ..submesh import SIDE_VERTICES
from .domains import Domain, grid_shape


def even_shape(domain: Domain, cells: float) -> IntArray:
    """The shape of a grid with about so many cells in the domain, and the same number along sides of one length."""
    if domain.notched:
        return np.full(
            domain.dimension, 2 * max(1, round((cells / (2**domain.dimension - 1)) ** (1 / domain.dimension)))
        )
    shape = grid_shape(domain.lengths, cells)
    if np.all(domain.lengths == domain.lengths[0]):
        side = max(1, round(cells ** (1 / domain.dimension)))
        if abs(side**domain.dimension - cells) <= 0.2 * cells:
            shape[:] = side
    return shape


def cartesian(domain: Domain, shape: IntArray) -> Polytopes:
    """Boxes, `shape` of them along the axes of the domain's bounding box, numbered with x running fastest."""
    points, vertices, inside = _grid(domain, shape)
    cells = np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, OUTSIDE)
    around = [(0,), (1,)] if domain.dimension == 2 else [(0, 0), (1, 0), (1, 1), (0, 1)]
    faces, face_cells = [], []
    for axis in range(domain.dimension):
        planes = np.moveaxis(vertices, axis, 0)
        layers = np.pad(
            np.moveaxis(cells, axis, 0), [(1, 1)] + [(0, 0)] * (domain.dimension - 1), constant_values=OUTSIDE
        )
        corners = [planes[:, *(slice(1, None) if step else slice(-1) for step in steps)] for steps in around]
        faces.append(np.moveaxis(np.stack(corners, axis=-1), 0, axis).reshape(-1, len(around)))
        face_cells.append(np.moveaxis(np.stack([layers[:-1], layers[1:]], axis=-1), 0, axis).reshape(-1, 2))
    return Polytopes(points, Ragged.of_table(np.concatenate(faces)), np.concatenate(face_cells))


def simplex(domain: Domain, cells: int) -> Polytopes:
    """A grid whose boxes are each cut into d! simplices around a diagonal, each box the mirror image of the next."""
    dimension = domain.dimension
    points, vertices, inside = _grid(domain, even_shape(domain, cells / math.factorial(dimension)))
    strides, mirrored = np.array(vertices.strides) // vertices.itemsize, np.argwhere(inside) % 2
    starts = vertices[(slice(-1),) * dimension][inside] + mirrored @ strides
    steps = ((1 - 2 * mirrored) * strides)[:, list(itertools.permutations(range(dimension)))]
    paths = np.cumsum(np.insert(steps, 0, 0, axis=2), axis=2)
    return from_simplices(points, (starts[:, None, None] + paths).reshape(-1, dimension + 1))


def from_simplices(points: FloatArray, simplices: IntArray) -> Polytopes:
    """The mesh whose cells are these simplices."""
    dimension = points.shape[1]
    sides = Ragged.of_table(simplices[:, SIDE_VERTICES[dimension]].reshape(-1, dimension))
    return from_cell_faces(points, sides, np.arange(len(sides)) // (dimension + 1))


def _grid(domain: Domain, shape: IntArray) -> tuple[FloatArray, IntArray, BoolArray]:
    """The points; their indices, as an array over (z,) y and x; and likewise whether each box is in the domain."""
    ticks = np.meshgrid(*(np.arange(count + 1) / count for count in shape[::-1]), indexing="ij")
    points = domain.place(np.stack(ticks[::-1], axis=-1).reshape(-1, domain.dimension))
    inside = np.ones(shape[::-1], bool)
    if domain.notched:
        inside[tuple(slice(count // 2) for count in shape[::-1])] = False
    return points, np.arange(len(points)).reshape(shape[::-1] + 1), inside
