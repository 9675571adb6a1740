"""The element matrices of one polytopal cell in plain NumPy, as the paper's Sections 5.6 and 5.8 define them.

These functions treat one cell at a time, and no run calls them. They state what the compiled kernels of this folder
compute, and the tests hold those kernels to them. Nothing here is collective.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from .kernels import SimplexForms


class PaperMatrices(NamedTuple):
    """What the paper's estimator needs to know of one cell. Faces are in the order of `Faces.of_cells`.

    Attributes:
        vertices: Shape (vertices,): the vertices of the submesh that lie in the cell or on its boundary.
        a_mfe: Shape (faces, faces): the mixed finite element matrix.
        s_fe: Shape (vertices, vertices): the P1 stiffness matrix, (K∇ψₐ, ∇ψ_b) for the hat functions ψ.
        m_fe: Shape (vertices, vertices): the P1 mass matrix, (ψₐ, ψ_b).
        face_means: Shape (faces, vertices): from the values Z of a P1 function to its means Z_ext over the faces.
        volume: The cell's.
    """

    vertices: IntArray
    a_mfe: FloatArray
    s_fe: FloatArray
    m_fe: FloatArray
    face_means: FloatArray
    volume: float


def paper_matrices(mesh: Mesh, kernels: SimplexForms, cell: int) -> PaperMatrices:
    """Assemble the matrices of one local cell from those of its simplices.

    S_FE and M_FE are those of the lemma "Energy norm and integration using the stiffness and mass matrices"
    (Section 5.8).
    """
    d = mesh.dimension
    simplices = slice(*mesh.simplex_offsets[cell : cell + 2])
    corners = mesh.submesh.simplices[simplices]
    volumes = mesh.submesh.volumes[simplices]
    vertices = np.unique(corners)
    # Shape (simplices, d + 1, vertices): 1 where a corner of a simplex is that vertex.
    incidence = (corners[:, :, None] == vertices).astype(float)
    simplex_masses = volumes[:, None, None] * (1 + np.eye(d + 1)) / ((d + 1) * (d + 2))
    # The mean over side i is that of the values at the d corners other than i.
    side_means = (1 - np.eye(d + 1)) / d
    return PaperMatrices(
        vertices=vertices,
        a_mfe=_assembled(kernels.flux_mass(simplices), lifting_operator(mesh, kernels, cell)),
        s_fe=_assembled(kernels.linear_stiffness(simplices), incidence),
        m_fe=_assembled(simplex_masses, incidence),
        face_means=np.einsum("sif,ij,sjv->fv", _exterior_basis(mesh, cell), side_means, incidence),
        volume=volumes.sum(),
    )


def lifting_operator(mesh: Mesh, kernels: SimplexForms, cell: int) -> FloatArray:
    """Solve the local Neumann problem of one cell for a unit outflow through each of its faces.

    This is the construction "Matrix form of problem ..." that follows the definition "Flux reconstruction on polytopal
    meshes" (Section 5.6). The energy products of these liftings are the Schur complement by which the lemma "Energy
    norm and MFE element matrix" defines A_MFE.

    Returns:
        Shape (simplices, d + 1, faces): the flow of each lifting out of each simplex through each of its sides.
    """
    simplices = slice(*mesh.simplex_offsets[cell : cell + 2])
    masses = kernels.flux_mass(simplices)
    volumes = mesh.submesh.volumes[simplices]
    interior = _interior_basis(mesh, cell)
    exterior = _exterior_basis(mesh, cell)
    # The columns are a basis of the piecewise constants with mean zero.
    pressures = np.linalg.qr(volumes[:, None], mode="complete").Q[:, 1:]

    a_int_int = _assembled(masses, interior)
    a_int_ext = np.einsum("sia,sij,sjb->ab", interior, masses, exterior)
    b_int = -pressures.T @ interior.sum(axis=1)
    b_ext = -pressures.T @ exterior.sum(axis=1)
    saddle_point = np.block([[a_int_int, b_int.T], [b_int, np.zeros((len(b_int), len(b_int)))]])
    unknowns = np.linalg.solve(saddle_point, -np.vstack([a_int_ext, b_ext]))
    return exterior + interior @ unknowns[: len(a_int_int)]


def _assembled(simplex_matrices: FloatArray, basis: FloatArray) -> FloatArray:
    """Σ BᵀM B over the simplices, where B has the coefficients of the cell's basis functions on a simplex."""
    return (basis.swapaxes(1, 2) @ simplex_matrices @ basis).sum(axis=0)


def _exterior_basis(mesh: Mesh, cell: int) -> FloatArray:
    """Shape (simplices, d + 1, faces): a unit outflow through each face, shared among its facets by area.

    That sharing is the definition "Face normal fluxes" (Section 5.5).
    """
    simplices = slice(*mesh.simplex_offsets[cell : cell + 2])
    slots = np.arange(*mesh.faces.of_cells.offsets[cell : cell + 2])
    return (mesh.faces.side_slots[simplices, :, None] == slots) * mesh.faces.side_shares[simplices, :, None]


def _interior_basis(mesh: Mesh, cell: int) -> FloatArray:
    """Shape (simplices, d + 1, interior facets): a unit flow out of one side of a facet and into the other."""
    simplices = slice(*mesh.simplex_offsets[cell : cell + 2])
    facets = mesh.submesh.facets[simplices]
    interior = np.unique(facets[mesh.faces.side_slots[simplices] < 0])
    sides = np.arange(facets.size).reshape(facets.shape) + simplices.start * (mesh.dimension + 1)
    signs = np.sign(mesh.submesh.neighbours[simplices] - sides).astype(float)
    return (facets[:, :, None] == interior) * signs[:, :, None]
