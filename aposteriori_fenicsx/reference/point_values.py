"""The paper's two rules for the values of a P1 potential at the vertices (Section 5.7).

Both return a value for each local vertex, which is right for those of the owned polytopes. Neither is exact for a
linear pressure, so the default is `Potentials.averaged` in P1.
"""

import numpy as np

from ..kernels.types import FloatArray
from ..schemes.solution import Solution


def cell_average(solution: Solution) -> FloatArray:
    """Definition "Potential point values on polytopal meshes", the first: the mean of the cells' pressures."""
    vertices = solution.mesh.cell_vertices[0]
    return np.bincount(vertices.values, solution.head[vertices.rows]) / np.bincount(vertices.values)


def lagrange_multipliers(solution: Solution, drops: FloatArray) -> FloatArray:
    """Definition "Lagrange multipliers": Λ = P - Â U on each local face, from the `drops` Â U by owned slot.

    The two cells of a face agree if Â are the scheme's matrices, and it was solved. Their mean is taken.
    """
    faces = solution.mesh.faces
    slots = slice(len(drops))
    terms = np.column_stack([solution.head[faces.of_cells.rows[slots]] - drops, np.ones(len(drops))])
    sums = np.zeros((len(faces), 2))
    np.add.at(sums, faces.of_cells.values[slots], terms)
    sums = faces.layout.update(faces.layout.accumulate(sums))
    return sums[:, 0] / sums[:, 1]


def face_average(solution: Solution, multipliers: FloatArray) -> FloatArray:
    """Definition "Potential point values on polytopal meshes", the second: the mean of the faces' multipliers.

    A vertex inside a polytope takes that polytope's pressure.
    """
    mesh = solution.mesh
    sides = np.flatnonzero(mesh.faces.side_slots >= 0)
    pairs = [mesh.submesh.side_vertices(sides).ravel(), mesh.faces.of_sides(sides).repeat(mesh.dimension)]
    vertices, faces = np.unique(pairs, axis=1)
    values = cell_average(solution)
    counts = np.bincount(vertices, minlength=len(values))
    return np.divide(np.bincount(vertices, multipliers[faces], len(values)), counts, out=values, where=counts > 0)
