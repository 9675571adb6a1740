"""The values of a P1 potential at the vertices of the submesh, from a solution."""

from collections.abc import Callable

import numpy as np

from ..arrays.numbering import number_rows
from ..arrays.ragged import sum_by
from ..arrays.types import FloatArray
from ..schemes.solution import Solution
from .operators import Operators


def face_pressures(operators: Operators, solution: Solution) -> FloatArray:
    """The Lagrange multipliers p - Â U, with the scheme's element matrices Â, or A_MFE if it has none.

    The two cells of a face agree on the value if the scheme has matrices and was solved. Their mean is taken.
    """
    faces = operators.mesh.faces
    matrices = operators.matrices.flux if solution.conductance is None else solution.conductance.inverse()
    values = solution.pressure[faces.of_cells.rows] - matrices @ faces.outflow(solution.face_flux)
    return faces.slot_sums(values) / faces.slot_sums(np.ones(len(values)))


def _corrected(operators: Operators, solution: Solution) -> FloatArray:
    """The post-processed pressures, averaged with the diagonal of the stiffness matrix. Exact for a linear one."""
    mesh, matrices, reference = operators.mesh, operators.matrices, operators.given.reference
    vertices, count = mesh.cell_vertices[0], len(mesh.submesh.points)
    sums = matrices.vertex_corrections @ mesh.faces.outflow(solution.face_flux)
    sums += matrices.vertex_weights * (solution.pressure - reference)[vertices.rows]
    return reference + sum_by(vertices.values, sums, count) / sum_by(vertices.values, matrices.vertex_weights, count)


def _cell_average(operators: Operators, solution: Solution) -> FloatArray:
    """The mean of the pressures of the cells that hold the vertex."""
    vertices, count = operators.mesh.cell_vertices[0], len(operators.mesh.submesh.points)
    return sum_by(vertices.values, solution.pressure[vertices.rows], count) / np.bincount(
        vertices.values, minlength=count
    )


def _face_average(operators: Operators, solution: Solution) -> FloatArray:
    """The mean of the pressures of the faces that hold the vertex; inside a cell, the cell's pressure."""
    mesh, count = operators.mesh, len(operators.mesh.submesh.points)
    sides = np.flatnonzero(mesh.faces.side_slots >= 0)
    pairs = np.column_stack(
        [mesh.submesh.side_vertices(sides).ravel(), mesh.faces.of_sides(sides).repeat(mesh.dimension)]
    )
    vertices, faces = pairs[number_rows(pairs)[1]].T
    counts = np.bincount(vertices, minlength=count)
    means = sum_by(vertices, face_pressures(operators, solution)[faces], count) / np.maximum(counts, 1)
    return np.where(counts > 0, means, _cell_average(operators, solution))


RULES: dict[str, Callable[[Operators, Solution], FloatArray]] = {
    "corrected": _corrected,
    "cell-average": _cell_average,
    "face-average": _face_average,
}


def point_values(operators: Operators, solution: Solution, rule: str) -> FloatArray:
    """By local vertex, with g on the pressure boundary. Right on the owned cells, so not collective."""
    given = operators.data.pressure.at_vertices
    return np.where(np.isnan(given), RULES[rule](operators, solution), given)
