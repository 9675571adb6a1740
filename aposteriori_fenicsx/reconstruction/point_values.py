"""Potential point values (the paper's Section 5.7): one pressure Z at each vertex of the submesh.

They are the nodal values of the P1 potential ζ of the definition "Potential reconstruction on polytopal meshes"
(Section 5.8). Any values that meet the Dirichlet condition give a guaranteed bound, and better ones give a sharper
bound. The paper has two rules, "cell-average" and "face-average". Neither is exact for a linear pressure on a general
mesh, so the default is a third, "corrected".
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..elements.cell_groups import Groups, gather_rows, turn_outward
from ..kernels.block_diagonal import BlockDiagonal
from ..kernels.compiled import as_kernel_array, njit_inline
from ..kernels.cursors import at
from ..kernels.lanes import LANES, filled, gather, lane, load
from ..kernels.numbering import number_rows
from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..mesh.inner_surfaces import surfaces_of
from ..mesh.submesh import EDGE_VERTICES
from .flat_simplices import relax_flat_simplices
from .operators import Operators

# An edge below this share of its simplex's longest makes that a sliver.
_SHORT = 0.2


@dataclass(frozen=True, eq=False)
class DiscreteSolution:
    """What the point values and the polygonal estimator read of a discrete solution.

    Attributes:
        operators: Of its mesh and data.
        face_flux: Shape (local faces,): the flow U through each face.
        pressure: Shape (local cells,): the pressure P of each cell.
        conductance: The inverses of its scheme's element matrices Â, if the scheme has any.
        stiffness: Shape (local cells,): under a nonlinear law, the k with k u = -K∇p. None stands for 1.
    """

    operators: Operators
    face_flux: FloatArray
    pressure: FloatArray
    conductance: BlockDiagonal | None = None
    stiffness: FloatArray | None = None

    @property
    def scales(self) -> FloatArray:
        """The stiffness as a kernel takes it: empty where it is None."""
        return np.empty(0) if self.stiffness is None else as_kernel_array(self.stiffness)


def point_values(solution: DiscreteSolution, rule: str) -> FloatArray:
    """The point values by one of `POINT_VALUE_RULES`, with g at the vertices of the Dirichlet boundary.

    The ghost layer holds every cell around an owned cell's vertices, so averaging needs no message. It is collective
    only where it is the first to use a matrix of the operators, a boundary condition has a `where`, or the mesh
    has an inner surface.

    Returns:
        Shape (local vertices,); right at the vertices of the owned cells.
    """
    values = POINT_VALUE_RULES[rule](solution)
    dirichlet = solution.operators.data.dirichlet
    vertices = dirichlet.vertices
    if dirichlet.submesh is not solution.operators.mesh.submesh:
        # Potentials may jump at barriers, which these values cannot. They then serve only to steer the solvers.
        originals = np.empty(len(dirichlet.at_vertices), np.int64)
        originals[dirichlet.submesh.simplices] = solution.operators.mesh.submesh.simplices
        vertices = originals[vertices]
    elif any(boundary.where is not None for boundary in solution.operators.data.problem.boundaries):
        _follow_pressure_across_slivers(solution.operators, values)
    values[vertices] = dirichlet.at_vertices[dirichlet.vertices]
    mesh = solution.operators.mesh
    if rule == "corrected" and surfaces_of(mesh) and dirichlet.submesh is mesh.submesh:
        relax_flat_simplices(solution.operators, values, solution.face_flux, solution.stiffness)
    return values


def face_pressures(solution: DiscreteSolution) -> FloatArray:
    """Λ = P - Â U on each local face: the definition "Lagrange multipliers" (Section 5.7).

    Â is the scheme's element matrix, or A_MFE if it has none. The two cells of a face agree on Λ if the scheme has
    matrices and was solved exactly. In general they do not, and their mean is taken.
    """
    faces = solution.operators.mesh.faces
    cells = faces.of_cells.rows
    matrices = solution.operators.a_mfe() if solution.conductance is None else solution.conductance.inverse()
    drops = matrices @ faces.outflow(solution.face_flux)
    if solution.stiffness is not None:
        drops *= solution.stiffness[cells]
    return faces.slot_sums(solution.pressure[cells] - drops) / faces.slot_sums(np.ones(len(cells)))


def _cell_average(solution: DiscreteSolution) -> FloatArray:
    """The mean of the pressures of the cells that share the vertex.

    This is the first definition "Potential point values on polytopal meshes" (Section 5.7), for any scheme.
    """
    mesh = solution.operators.mesh
    vertices = mesh.cell_vertices[0]
    vertex_count = len(mesh.submesh.points)
    sums = sum_by(vertices.values, solution.pressure[vertices.rows], vertex_count)
    return sums / np.bincount(vertices.values, minlength=vertex_count)


def _face_average(solution: DiscreteSolution) -> FloatArray:
    """The mean of the `face_pressures` of the faces that share the vertex; inside a cell, the cell's pressure.

    This is the second definition "Potential point values on polytopal meshes" (Section 5.7), for saddle-point schemes.
    """
    mesh = solution.operators.mesh
    vertex_count = len(mesh.submesh.points)
    sides = np.flatnonzero(mesh.faces.side_slots >= 0)
    side_faces = mesh.faces.of_sides(sides)
    pairs = np.column_stack([mesh.submesh.side_vertices(sides).ravel(), side_faces.repeat(mesh.dimension)])
    _, distinct = number_rows(pairs)
    vertices, faces = pairs[distinct].T
    face_counts = np.bincount(vertices, minlength=vertex_count)
    means = sum_by(vertices, face_pressures(solution)[faces], vertex_count) / np.maximum(face_counts, 1)
    return np.where(face_counts > 0, means, _cell_average(solution))


def _corrected(solution: DiscreteSolution) -> FloatArray:
    """The mean of the post-processed pressures p̃ of the simplices that share the vertex. Exact for a linear pressure.

    p̃ is that of the remark "Piecewise quadratic potential reconstruction" (Section 5.8), and the weights are the
    diagonals of the simplices' P1 stiffness matrices. p̃ is linear in a cell's P and U, so it is never built.
    """
    matrices = solution.operators.matrices()
    reference = solution.operators.cell_data.reference_pressure
    values = np.zeros(len(matrices.averaging))
    _sum_by_vertex(
        groups=matrices.groups,
        corrections=matrices.corrections,
        face_flux=as_kernel_array(solution.face_flux),
        pressure=as_kernel_array(solution.pressure),
        scales=solution.scales,
        reference=reference,
        workspace=matrices.workspace(),
        sums=values,
    )
    values *= matrices.averaging
    values += reference
    return values


@njit_inline
def _sum_by_vertex(
    groups: Groups,
    corrections: FloatArray,
    face_flux: FloatArray,
    pressure: FloatArray,
    scales: FloatArray,
    reference: float,
    workspace: FloatArray,
    sums: FloatArray,
) -> None:
    """For each cell, `sums[vertices] += vertex_weights * (P - reference) + vertex_corrections @ U`; see `CellMatrices`.

    Where K is constant on each simplex, that equals the weighted sum of the values of `postprocessing.node_matrices`.
    """
    entry = at(corrections, 0)
    vertices = at(groups.vertices, 0)
    faces = at(groups.faces, 0)
    signs = at(groups.signs, 0)
    outflows = at(workspace, 0)
    vertex_sums = at(sums, 0)
    for group in range(len(groups.sizes)):
        vertex_count, face_count = groups.sizes[group]
        cells = at(groups.cells, group * LANES)
        gather_rows(face_flux, faces, face_count, outflows, entry)
        turn_outward(signs, face_count, gather(scales, cells) if len(scales) else filled(1.0), outflows)
        cell_pressure = gather(pressure, cells) - filled(reference)
        faces = at(faces, face_count * LANES)
        signs = at(signs, face_count * LANES)
        for _ in range(vertex_count):
            values = cell_pressure * load(entry, 0)
            for f in range(face_count):
                values += load(outflows, f * LANES) * load(entry, (1 + f) * LANES)
            for k in range(LANES):
                vertex_sums[vertices[k]] += lane(values, k)
            entry = at(entry, (1 + face_count) * LANES)
            vertices = at(vertices, LANES)


POINT_VALUE_RULES: dict[str, Callable[[DiscreteSolution], FloatArray]] = {
    "corrected": _corrected,
    "cell-average": _cell_average,
    "face-average": _face_average,
}


def _follow_pressure_across_slivers(operators: Operators, values: FloatArray) -> None:
    """Move a free vertex by as much as g will move the one, across a short edge, that is nearest in value. Collective.

    A pressure condition that ends just short of a vertex leaves a sliver. Imposing g on one side of it alone would give
    an energy that grows as one over its width.
    """
    submesh = operators.mesh.submesh
    data = operators.data
    simplices = submesh.simplices[data.boundary.sides // (submesh.dimension + 1)]
    edges = simplices[:, EDGE_VERTICES[submesh.dimension]]
    lengths = np.linalg.norm(submesh.points[edges[:, :, 0]] - submesh.points[edges[:, :, 1]], axis=2)
    is_given = np.zeros(len(values), bool)
    is_given[data.dirichlet.vertices] = True
    short = (lengths < _SHORT * lengths.max(axis=1, keepdims=True)) & (is_given[edges].sum(axis=2) == 1)
    submesh.vertex_layout.update(values)
    edges = edges[short][np.argsort(np.ptp(values[edges[short]], axis=1), kind="stable")]
    free, nearest = np.unique(edges[~is_given[edges]], return_index=True)
    held = edges[is_given[edges]][nearest]
    values[free] += data.dirichlet.at_vertices[held] - values[held]
    submesh.vertex_layout.update(values)
