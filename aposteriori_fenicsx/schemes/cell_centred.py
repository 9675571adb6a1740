"""Schemes whose face fluxes are sums over cell pressures."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..arrays.blocks import Blocks
from ..arrays.ragged import sum_by
from ..arrays.types import FloatArray
from ..mesh.mesh import Mesh
from ..parallel.layout import Layout
from ..parallel.petsc_arrays import owned_rows
from ..parallel.rows import Rows
from ..problems.data import CellData
from .system import State


@dataclass(frozen=True, eq=False)
class CellCentredSystem:
    """A `System`. The face fluxes are `stencil @ p + boundary_flux`, and balance each cell's source.

    Only the rows of the owned cells' faces need be right.
    """

    mesh: Mesh
    given: CellData
    stencil: csr_array
    boundary_flux: FloatArray
    transmissibilities: FloatArray
    symmetric: bool
    conductance: Blocks | None = None
    warnings: tuple[str, ...] = ()

    @property
    def layout(self) -> Layout:
        return self.mesh.layout

    def divergence(self) -> csr_array:
        """From face fluxes to the net outflows of the local cells."""
        faces = self.mesh.faces
        return csr_array(
            (faces.signs, faces.of_cells.values, faces.of_cells.offsets), (len(faces.of_cells), len(faces))
        )

    def matrix(self) -> Rows:
        return Rows.of_petsc(owned_rows(self.layout, self.layout, self.divergence() @ self.stencil), self.layout)

    def start(self) -> State:
        return State(self.mesh.faces.outflow(self.boundary_flux), *np.zeros((2, self.mesh.local_count)))

    def response(self, x: FloatArray) -> State:
        return State(self.mesh.faces.outflow(self.stencil @ x), x, x)

    def unknowns_of(self, pressure: FloatArray, gradient: FloatArray) -> FloatArray:
        return pressure

    def residual(self, state: State) -> FloatArray:
        return self.given.source - sum_by(self.mesh.faces.of_cells.rows, state.outflow, self.mesh.local_count)

    def face_flux(self, state: State) -> FloatArray:
        faces = self.mesh.faces
        flux = np.empty(len(faces))
        flux[faces.of_cells.values] = faces.signs * state.outflow
        return flux
