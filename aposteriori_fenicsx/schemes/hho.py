"""The hybrid high-order method (Di Pietro, Ern and Lemaire) of degree 0, on any polytope."""

import numpy as np

from ..arrays.compiled import compiled
from ..arrays.numbering import number_rows
from ..arrays.ragged import Ragged
from ..arrays.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..problems.data import CellData, Data
from .cell_shapes import cell_shapes
from .hybrid import HybridSystem
from .stabilised import conductance


def discretise(mesh: Mesh, data: Data, given: CellData) -> HybridSystem:
    """D = |face| n·K n over the face's diameter."""
    shapes, faces = cell_shapes(mesh, data.permeability), mesh.faces
    sides = np.flatnonzero(faces.side_slots >= 0)
    pairs = np.column_stack([faces.of_sides(sides).repeat(mesh.dimension), mesh.submesh.side_vertices(sides).ravel()])
    rows, vertices = pairs[number_rows(pairs)[1]].T
    corners = Ragged.grouped(rows, mesh.submesh.points[vertices], len(faces))
    diameters = _diameters(corners.values, corners.offsets)[faces.of_cells.values]
    return HybridSystem(mesh, given, conductance(mesh, shapes, shapes.areas * shapes.normal_permeabilities / diameters))


@compiled
def _diameters(points: FloatArray, offsets: IntArray) -> FloatArray:
    squares = np.zeros(len(offsets) - 1)
    for face in range(len(squares)):
        for i in range(offsets[face], offsets[face + 1]):
            for j in range(offsets[face], i):
                square = 0.0
                for k in range(points.shape[1]):
                    square += (points[i, k] - points[j, k]) ** 2
                squares[face] = max(squares[face], square)
    return np.sqrt(squares)
