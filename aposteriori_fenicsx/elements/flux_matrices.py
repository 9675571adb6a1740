"""The mixed finite element matrix A_MFE of each polytope.

Entry (σ, σ′) is (K⁻¹v, v′) for the liftings v and v′ of unit outflows through the faces σ and σ′. So the lifting u_h of
any outflows U has ‖K^(-1/2) u_h‖² = UᵀA_MFE U, which is the paper's lemma "Energy norm and MFE element matrix"
(Section 5.6). The kernels here equal `a_mfe` of `paper_matrices.paper_matrices`.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.block_diagonal import BlockDiagonal
from ..kernels.compiled import njit_inline
from ..kernels.cursors import Cursor, at, prefetch
from ..kernels.lanes import LANES, Lanes, load, store
from ..kernels.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from .kernels import SimplexForms
from .lifting import (
    CellBatch,
    LocalProblem,
    cell_batches,
    empty_local_problem,
    factor_cycles,
    lift_faces,
    rows_in_batch,
)
from .simplex_roots import CORNERS


class MeshArrays(NamedTuple):
    """What the kernels read of a mesh: the attributes of these names of `Mesh`, `Submesh` and `Faces`.

    `slot_offsets` are those of `Faces.of_cells`, and `volumes` are the simplices'.
    """

    simplex_offsets: IntArray
    slot_offsets: IntArray
    neighbours: np.ndarray
    side_slots: np.ndarray
    volumes: FloatArray
    side_shares: FloatArray


def mesh_arrays(mesh: Mesh) -> MeshArrays:
    """The mesh as a kernel can take it."""
    return MeshArrays(
        simplex_offsets=mesh.simplex_offsets,
        slot_offsets=mesh.faces.of_cells.offsets,
        neighbours=mesh.submesh.neighbours,
        side_slots=mesh.faces.side_slots,
        volumes=mesh.submesh.volumes,
        side_shares=mesh.faces.side_shares,
    )


def build_a_mfe(mesh: Mesh, kernels: SimplexForms) -> BlockDiagonal:
    """Build A_MFE alone, which takes less than half the time of `cell_matrices._condense`. Not collective.

    Returns:
        A block of shape (faces, faces) for each local cell, which acts on `Faces.outflow`.
    """
    slots = mesh.faces.of_cells
    cells = slice(0, mesh.local_count)
    a_mfe = BlockDiagonal.zeros(slots.offsets)
    problem = empty_local_problem(mesh, cells, face_count=int(slots.sizes.max(initial=0)))
    for batch in cell_batches(mesh, kernels, cells):
        _condense_flux(batch, mesh_arrays(mesh), problem, values=a_mfe.values, offsets=a_mfe.offsets)
    return a_mfe


@njit_inline
def factor_local_problem(problem: LocalProblem, mesh: MeshArrays, cell: int, roots: FloatArray) -> int:
    """Pose and factor a cell's local problem, for a unit outflow through each face and a constant divergence.

    Each face's outflow is shared among its facets by area, as in the definition "Face normal fluxes" (Section 5.5).
    Returns the number of chords.
    """
    start = mesh.simplex_offsets[cell]
    simplex_count = len(roots)
    corner_count = mesh.side_slots.shape[1]
    first_slot = mesh.slot_offsets[cell]
    volumes = at(mesh.volumes, start)
    volume = 0.0
    for s in range(simplex_count):
        volume += volumes[s]
    for s in range(simplex_count):
        for line in range(roots.shape[1]):
            prefetch(roots, (s * roots.shape[1] + line) * LANES)
        at(problem.tree.net_outflows, 0)[s] = volumes[s] / volume
        flows = at(problem.tree.flows, CORNERS * s)
        shares = at(problem.tree.shares, CORNERS * s)
        for i in range(corner_count):
            flows[i] = at(mesh.side_slots, (start + s) * corner_count)[i] - first_slot
            shares[i] = at(mesh.side_shares, (start + s) * corner_count)[i]
    face_count = mesh.slot_offsets[cell + 1] - first_slot
    return factor_cycles(problem, roots, mesh.neighbours[start : start + simplex_count], start, face_count)


@njit_inline
def store_energies(
    problem: LocalProblem, face_count: int, first_face: int, mean_pressure: Lanes, a_mfe: Cursor
) -> None:
    """After `lift_faces`, write those faces' rows and columns of the cell's A_MFE.

    By Green's theorem, an entry is the mean pressure of one lifting in the cell less its mean on the other's face.
    """
    drives = at(problem.tree.drives, 0)
    for f in range(first_face, face_count):
        store(drives, f * LANES, load(drives, f * LANES) + mean_pressure)
        for g in range(first_face, min(first_face + LANES, f + 1)):
            a_mfe[f * face_count + g] = a_mfe[g * face_count + f] = drives[f * LANES + g - first_face]


@njit_inline
def _condense_flux(
    batch: CellBatch, mesh: MeshArrays, problem: LocalProblem, values: FloatArray, offsets: IntArray
) -> None:
    """Write the A_MFE of each cell of the batch into `values`, from the cell's offset on."""
    for cell in range(batch.start, batch.stop):
        roots = batch.roots[rows_in_batch(batch, mesh.simplex_offsets, cell)]
        face_count = mesh.slot_offsets[cell + 1] - mesh.slot_offsets[cell]
        chord_count = factor_local_problem(problem, mesh, cell, roots)
        for first_face in range(0, face_count, LANES):
            mean_pressure = lift_faces(problem, len(roots), chord_count, face_count, first_face)
            store_energies(problem, face_count, first_face, mean_pressure, at(values, offsets[cell]))
