"""Cell-centred finite volumes: schemes whose face fluxes are sums over cell pressures.

This is the paper's assumption "Locally conservative discretization on a polytopal mesh" (Section 5.4) as it stands.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..kernels.block_diagonal import BlockDiagonal
from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..linalg.distributed_csr import DistributedCSR
from ..linalg.petsc_arrays import owned_rows
from ..mesh.mesh import Mesh
from ..parallel.layout import Layout
from ..problems.cell_data import CellData, Leakance
from .system import SchemeState, through_leaks


@dataclass(frozen=True, eq=False)
class CellCentredSystem:
    """The `System` for cell pressures P whose face fluxes U = `stencil @ P + boundary_flux` balance each source.

    A leak on a face draws on its two cells in the ratio of their transmissibilities, and in series with them. For
    two-point fluxes that is exact.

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
        return csr_array((faces.signs, slots.values, slots.offsets), shape=(len(slots), len(faces)), copy=True)

    def flux_matrix(self) -> Any:
        """The PETSc matrix from the cell pressures to the cells' net face fluxes. Collective."""
        return owned_rows(self.layout, self.layout, self.divergence() @ self.stencil)

    def flux_response(self, x: FloatArray) -> FloatArray:
        """The change of the face fluxes for a change of the local pressures."""
        return self.stencil @ x

    @cached_property
    def _shares(self) -> FloatArray:
        """By slot, the share of its face's transmissibilities."""
        faces = self.mesh.faces
        return self.transmissibilities / faces.slot_sums(self.transmissibilities)[faces.of_cells.values]

    @cached_property
    def _to_faces(self) -> csr_array:
        """From the cell pressures to those that the faces would have without their leaks."""
        slots = self.mesh.faces.of_cells
        return csr_array((self._shares, (slots.values, slots.rows)), shape=(len(self.mesh.faces), len(slots)))

    @cached_property
    def _line_leaks(self) -> Leakance | None:
        """The leaks on faces, as they depend on those pressures."""
        leaks = self.cell_data.line_leaks
        if leaks is None:
            return None
        to_cells = self.mesh.faces.slot_sums(self.transmissibilities)
        in_series = to_cells / (to_cells + leaks.conductance)
        return Leakance(in_series * leaks.conductance, in_series * leaks.offset)

    def _outflow(self, face_flux: FloatArray, line_flow: FloatArray | None) -> FloatArray:
        faces = self.mesh.faces
        outflow = faces.outflow(face_flux)
        return outflow if line_flow is None else outflow + self._shares * line_flow[faces.of_cells.values]

    def matrix(self) -> DistributedCSR:
        matrix = self.flux_matrix()
        if leaks := self.cell_data.cell_leaks:
            matrix = matrix + owned_rows(self.layout, self.layout, csr_array(diags_array(leaks.conductance)))
        if leaks := self._line_leaks:
            on_faces = self._to_faces.T @ diags_array(leaks.conductance) @ self._to_faces
            matrix = matrix + owned_rows(self.layout, self.layout, csr_array(on_faces))
        return DistributedCSR.of_petsc(matrix, self.layout)

    def start(self) -> SchemeState:
        leaks = self._line_leaks
        return SchemeState(
            outflow=self._outflow(self.boundary_flux, None if leaks is None else -leaks.offset),
            pressure=np.zeros(self.mesh.local_count),
            unknowns=np.zeros(self.mesh.local_count),
        )

    def response(self, x: FloatArray) -> SchemeState:
        leaks = self._line_leaks
        line_flow = None if leaks is None else leaks.conductance * (self._to_faces @ x)
        return SchemeState(outflow=self._outflow(self.flux_response(x), line_flow), pressure=x, unknowns=x)

    def unknowns_of(self, pressure: FloatArray, gradient: FloatArray) -> FloatArray:
        return pressure

    def residual(self, state: SchemeState) -> FloatArray:
        excess = self.cell_data.source - sum_by(self.mesh.faces.of_cells.rows, state.outflow, self.mesh.local_count)
        leaks = self.cell_data.cell_leaks
        return excess if leaks is None else excess - leaks.flow(state.pressure)

    def face_pressures(self, state: SchemeState) -> FloatArray:
        flows = self.line_flow(state)
        unleaked = self._to_faces @ state.pressure
        return unleaked if flows is None else unleaked - flows / self.mesh.faces.slot_sums(self.transmissibilities)

    def line_flow(self, state: SchemeState) -> FloatArray | None:
        leaks = self._line_leaks
        return None if leaks is None else leaks.flow(self._to_faces @ state.pressure)

    def face_flux(self, state: SchemeState) -> FloatArray:
        faces = self.mesh.faces
        flux = np.empty(len(faces))
        flux[faces.of_cells.values] = faces.signs * state.outflow
        return through_leaks(self, state, flux)
