"""The hybrid high-order method (Di Pietro, Ern and Lemaire) of degree 0, on any polytope."""

import numpy as np

from ..kernels.compiled import njit_cached
from ..kernels.numbering import number_rows
from ..kernels.ragged import Ragged
from ..kernels.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..problems.cell_data import CellData
from ..problems.data import Data
from .cell_shapes import cell_shapes
from .hybrid import HybridSystem
from .stabilised import conductance


def discretise(mesh: Mesh, data: Data, cell_data: CellData) -> HybridSystem:
    """Stabilise with D = |face| n·K n over the face's diameter; see `stabilised`."""
    shapes = cell_shapes(mesh, data.permeability)
    diameters = _face_diameters(mesh)[mesh.faces.of_cells.values]
    weights = shapes.areas * shapes.normal_permeabilities / diameters
    return HybridSystem(mesh, cell_data, conductance(mesh, shapes, weights))


def _face_diameters(mesh: Mesh) -> FloatArray:
    """Shape (local faces,): the largest distance between two vertices of each face."""
    faces = mesh.faces
    sides = np.flatnonzero(faces.side_slots >= 0)
    pairs = np.column_stack([faces.of_sides(sides).repeat(mesh.dimension), mesh.submesh.side_vertices(sides).ravel()])
    _, distinct = number_rows(pairs)
    vertex_faces, vertices = pairs[distinct].T
    corners = Ragged.grouped(vertex_faces, mesh.submesh.points[vertices], len(faces))
    return _diameters(corners.values, corners.offsets)


@njit_cached
def _diameters(points: FloatArray, offsets: IntArray) -> FloatArray:
    """Of each set `points[offsets[i] : offsets[i + 1]]`."""
    squares = np.zeros(len(offsets) - 1)
    for face in range(len(squares)):
        for i in range(offsets[face], offsets[face + 1]):
            for j in range(offsets[face], i):
                square = 0.0
                for k in range(points.shape[1]):
                    square += (points[i, k] - points[j, k]) ** 2
                squares[face] = max(squares[face], square)
    return np.sqrt(squares)
