"""The polytopes' element matrices A_MFE, S_FE and M_FE, each kind as one block diagonal PETSc matrix.

On the cut submesh no basis function reaches into two polytopes. So the usual assembly leaves each polytope's matrix as
a block of its own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ..elements import forms
from ..kernels.types import FloatArray, IntArray
from ..mesh.submesh import SIDE_VERTICES
from ..parallel.exchange import largest
from .lifting import LocalNeumannProblems
from .linear_algebra import assemble, block_diagonal, vector


@dataclass(frozen=True, eq=False)
class ElementMatrices:
    """PETSc matrices and vectors, on the polytopes (cells), their slots, and their own copies of their vertices.

    Attributes:
        a_mfe: Slots × slots: Uᵀ A_MFE U is the energy ‖u_h‖² of the lifted flux.
        s_fe: Vertices × vertices: the P1 stiffness matrix (K∇ψ, ∇ψ′).
        m_fe: Vertices × vertices: the P1 mass matrix (ψ, ψ′).
        face_means: Slots × vertices: from the point values Z to their means Z^ext over the faces.
        slot_sums: Cells × slots: adds up each polytope's entries.
        vertex_sums: Cells × vertices: likewise.
        volumes: By cell.
        flux_sizes: By slot: the root of the size of the terms that its diagonal entry of A_MFE is summed from.
        corners: Shape (simplices, d + 1): the place of each simplex's vertices in a vector by vertex.
        vertex_cells: The polytope of each entry of such a vector.
    """

    a_mfe: Any
    s_fe: Any
    m_fe: Any
    face_means: Any
    slot_sums: Any
    vertex_sums: Any
    volumes: Any
    flux_sizes: Any
    corners: IntArray
    vertex_cells: IntArray


def element_matrices(problems: LocalNeumannProblems) -> ElementMatrices:
    """Build them. They depend on the mesh and on K, and on no solution.

    S_FE and M_FE are those of Lemma "Energy norm and integration using the stiffness and mass matrices", Section 5.8.
    """
    mesh = problems.mesh
    spaces = problems.spaces
    comm = problems.mesh.comm
    hats = spaces.space(forms.potential_element(spaces.d, 1))
    trial = ufl.TrialFunction(hats)
    test = ufl.TestFunction(hats)
    corners = spaces.dofs(hats)
    vertex_cells = np.empty(hats.dofmap.index_map.size_local, np.int64)
    vertex_cells[corners] = problems.simplex_cells[:, None]

    # An affine function's mean over a side is the mean of its d vertex values (Section 5.7).
    on_faces = problems.side_slots >= 0
    side_vertices = corners[:, SIDE_VERTICES[spaces.d]][on_faces]
    means = (problems.side_slots[on_faces, None], side_vertices, problems.side_shares[on_faces, None] / spaces.d)

    def sums(cells: IntArray) -> Any:
        return block_diagonal(comm, (mesh.owned_count, len(cells)), (cells, np.arange(len(cells)), np.ones(1)))

    a_mfe, flux_sizes = mixed_element_matrices(problems)
    return ElementMatrices(
        a_mfe=a_mfe,
        s_fe=assemble(forms.stiffness(spaces.medium, trial, test)),
        m_fe=assemble(forms.mass(trial, test)),
        face_means=block_diagonal(comm, (len(problems.slot_cells), len(vertex_cells)), means),
        slot_sums=sums(problems.slot_cells),
        vertex_sums=sums(vertex_cells),
        volumes=vector(comm, mesh.volumes[: mesh.owned_count]),
        flux_sizes=vector(comm, flux_sizes),
        corners=corners,
        vertex_cells=vertex_cells,
    )


def mixed_element_matrices(problems: LocalNeumannProblems) -> tuple[Any, FloatArray]:
    """A_MFE of Lemma "Energy norm and MFE element matrix", Section 5.6, and `ElementMatrices.flux_sizes`.

    The paper writes it as a Schur complement. That equals Lᵀ A L, where A is the RT0 mass matrix and a column of L is
    the lifting of a unit flow through one face. One solve lifts the j-th face of every polytope.
    """
    mesh = problems.mesh
    system = problems.system
    slot_cells = problems.slot_cells
    first_slots = mesh.faces.of_cells.offsets
    places = np.arange(len(slot_cells)) - first_slots[slot_cells]
    face_counts = np.bincount(slot_cells)
    dofs, first_sides = np.unique(system.flux_dofs, return_index=True)
    dof_cells = problems.simplex_cells[first_sides // (mesh.dimension + 1)]

    entries = []
    for j in range(int(largest(mesh.comm, face_counts))):
        coefficients = problems.lift(np.where(places == j, 1.0, 0.0)).outflows / problems.spaces.unit_outflows
        has_face = face_counts[dof_cells] > j
        entries.append((dofs[has_face], first_slots[dof_cells[has_face]] + j, coefficients.flat[first_sides[has_face]]))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    liftings = block_diagonal(mesh.comm, (system.size, len(slot_cells)), (rows, columns, values))

    # L has no entries in the pressures' rows, so it meets only the block A of the saddle point matrix.
    sizes = np.bincount(columns, system.matrix.getDiagonal().array_r[rows] * values**2)
    return system.matrix.ptap(liftings), np.sqrt(sizes)
