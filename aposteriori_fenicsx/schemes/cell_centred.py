"""Cell-centred finite volumes: schemes whose face fluxes are sums over cell pressures.

This is the paper's assumption "Locally conservative discretization on a polytopal mesh" (Section 5.4) as it stands.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..kernels.block_diagonal import BlockDiagonal
from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..linalg.distributed_csr import DistributedCSR
from ..linalg.petsc_arrays import owned_rows
from ..mesh.mesh import Mesh
from ..parallel.layout import Layout
from ..problems.data import CellData
from .system import SchemeState


@dataclass(frozen=True, eq=False)
class CellCentredSystem:
    """The `System` for cell pressures P whose face fluxes U = `stencil @ P + boundary_flux` balance each source.

    Attributes:
        mesh: The cells.
        cell_data: The source and the boundary conditions.
        stencil: Shape (local faces, local cells). Only the rows of the owned cells' faces need be right.
        boundary_flux: Shape (local faces,): the fluxes that the Dirichlet and Neumann data give where P = 0.
        transmissibilities: By slot, the size of the outflow for a unit pressure drop from the cell to the face.
        symmetric: Whether the matrix is symmetric and positive definite.
        conductance: None, since such a scheme has no element matrices.
        warnings: Sentences for the user.
    """

    mesh: Mesh
    cell_data: CellData
    stencil: csr_array
    boundary_flux: FloatArray
    transmissibilities: FloatArray
    symmetric: bool
    conductance: BlockDiagonal | None = None
    warnings: tuple[str, ...] = ()

    @property
    def layout(self) -> Layout:
        return self.mesh.layout

    def divergence(self) -> csr_array:
        """The matrix from face fluxes to the net outflows of the local cells, which is the paper's -B."""
        faces = self.mesh.faces
        slots = faces.of_cells
        return csr_array((faces.signs, slots.values, slots.offsets), shape=(len(slots), len(faces)))

    def matrix(self) -> DistributedCSR:
        return DistributedCSR.of_petsc(
            owned_rows(self.layout, self.layout, self.divergence() @ self.stencil), self.layout
        )

    def start(self) -> SchemeState:
        return SchemeState(
            outflow=self.mesh.faces.outflow(self.boundary_flux),
            pressure=np.zeros(self.mesh.local_count),
            unknowns=np.zeros(self.mesh.local_count),
        )

    def response(self, x: FloatArray) -> SchemeState:
        return SchemeState(outflow=self.mesh.faces.outflow(self.stencil @ x), pressure=x, unknowns=x)

    def unknowns_of(self, pressure: FloatArray, gradient: FloatArray) -> FloatArray:
        return pressure

    def residual(self, state: SchemeState) -> FloatArray:
        return self.cell_data.source - sum_by(self.mesh.faces.of_cells.rows, state.outflow, self.mesh.local_count)

    def face_flux(self, state: SchemeState) -> FloatArray:
        faces = self.mesh.faces
        flux = np.empty(len(faces))
        flux[faces.of_cells.values] = faces.signs * state.outflow
        return flux
