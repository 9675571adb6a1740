"""Schemes whose face fluxes are sums over cell pressures."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..arrays.blocks import Blocks
from ..arrays.ragged import sum_by
from ..arrays.types import FloatArray
from ..mesh.mesh import Mesh
from ..parallel.assembly import to_matrix
from ..parallel.layout import Layout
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

    def matrix(self) -> Any:
        faces, layout = self.mesh.faces, self.layout
        shape = (self.mesh.local_count, len(faces))
        divergence = csr_array((faces.signs, faces.of_cells.values, faces.of_cells.offsets), shape=shape)
        local = divergence[: self.mesh.owned_count] @ self.stencil
        rows = csr_array((local.data, layout.numbers[local.indices], local.indptr), shape=(local.shape[0], layout.size))
        rows.sort_indices()
        return to_matrix(layout, layout, rows.indptr, rows.indices, rows.data)

    def start(self) -> State:
        return State(self.mesh.faces.outflow(self.boundary_flux), np.zeros(self.mesh.local_count))

    def response(self, x: FloatArray) -> State:
        return State(self.mesh.faces.outflow(self.stencil @ x), x)

    def residual(self, state: State) -> FloatArray:
        return self.given.source - sum_by(self.mesh.faces.of_cells.rows, state.outflow, self.mesh.local_count)

    def face_flux(self, state: State) -> FloatArray:
        faces = self.mesh.faces
        flux = np.empty(len(faces))
        flux[faces.of_cells.values] = faces.signs * state.outflow
        return flux
