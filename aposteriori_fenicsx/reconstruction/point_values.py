"""The values of a P1 potential at the vertices of the submesh, from a solution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays.blocks import Blocks
from ..arrays.compiled import compiled
from ..arrays.dense import run_product
from ..arrays.numbering import number_rows
from ..arrays.ragged import sum_by
from ..arrays.types import FloatArray, IntArray
from .operators import Operators


@dataclass(frozen=True, eq=False)
class PointData:
    """What the rules read of a solution: its outflows by slot, its pressures, and its scheme's `conductance`."""

    operators: Operators
    outflow: FloatArray
    pressure: FloatArray
    conductance: Blocks | None = None


def face_pressures(given: PointData) -> FloatArray:
    """The Lagrange multipliers p - Â U, with the scheme's element matrices Â, or A_MFE if it has none.

    The two cells of a face agree on the value if the scheme has matrices and was solved. Their mean is taken.
    """
    faces = given.operators.mesh.faces
    matrices = given.operators.matrices.flux if given.conductance is None else given.conductance.inverse()
    values = given.pressure[faces.of_cells.rows] - matrices @ given.outflow
    return faces.slot_sums(values) / faces.slot_sums(np.ones(len(values)))


def _corrected(given: PointData) -> FloatArray:
    """The post-processed pressures, averaged with the diagonal of the stiffness matrix. Exact for a linear one."""
    mesh, matrices, reference = given.operators.mesh, given.operators.matrices, given.operators.given.reference
    vertices, corrections = mesh.cell_vertices[0], matrices.vertex_corrections
    layout = (vertices.offsets, vertices.values, corrections.columns, len(mesh.submesh.points))
    return _weighted_means(
        corrections.values, matrices.vertex_weights, *layout, given.outflow, given.pressure, reference
    )


@compiled
def _weighted_means(
    corrections: FloatArray,
    weights: FloatArray,
    vertex_offsets: IntArray,
    vertices: IntArray,
    slot_offsets: IntArray,
    count: int,
    outflow: FloatArray,
    pressure: FloatArray,
    reference: float,
) -> FloatArray:
    sums, place = np.zeros((count, 2)), 0
    for cell in range(len(vertex_offsets) - 1):
        start, size = slot_offsets[cell], slot_offsets[cell + 1] - slot_offsets[cell]
        for k in range(vertex_offsets[cell], vertex_offsets[cell + 1]):
            own = weights[k] * (pressure[cell] - reference)
            sums[vertices[k], 0] += own + run_product(corrections, place, outflow, start, size)
            sums[vertices[k], 1] += weights[k]
            place += size
    means = np.empty(count)
    for vertex in range(count):
        means[vertex] = reference + sums[vertex, 0] / sums[vertex, 1]
    return means


def _cell_average(given: PointData) -> FloatArray:
    """The mean of the pressures of the cells that hold the vertex."""
    vertices, count = given.operators.mesh.cell_vertices[0], len(given.operators.mesh.submesh.points)
    return sum_by(vertices.values, given.pressure[vertices.rows], count) / np.bincount(vertices.values, minlength=count)


def _face_average(given: PointData) -> FloatArray:
    """The mean of the pressures of the faces that hold the vertex; inside a cell, the cell's pressure."""
    mesh, count = given.operators.mesh, len(given.operators.mesh.submesh.points)
    sides = np.flatnonzero(mesh.faces.side_slots >= 0)
    pairs = np.column_stack(
        [mesh.submesh.side_vertices(sides).ravel(), mesh.faces.of_sides(sides).repeat(mesh.dimension)]
    )
    vertices, faces = pairs[number_rows(pairs)[1]].T
    counts = np.bincount(vertices, minlength=count)
    means = sum_by(vertices, face_pressures(given)[faces], count) / np.maximum(counts, 1)
    return np.where(counts > 0, means, _cell_average(given))


RULES: dict[str, Callable[[PointData], FloatArray]] = {
    "corrected": _corrected,
    "cell-average": _cell_average,
    "face-average": _face_average,
}


def point_values(given: PointData, rule: str) -> FloatArray:
    """By local vertex, with g on the pressure boundary. Right on the owned cells, so not collective."""
    boundary = given.operators.data.pressure.at_vertices
    return np.where(np.isnan(boundary), RULES[rule](given), boundary)
