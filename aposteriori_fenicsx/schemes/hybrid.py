"""Schemes with element matrices, solved for the pressures on the faces."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays.blocks import Blocks
from ..arrays.ragged import sum_by
from ..arrays.types import FloatArray
from ..mesh.mesh import Mesh
from ..parallel.assembly import Assembler
from ..parallel.layout import Layout
from ..parallel.rows import Rows
from ..problems.data import CellData
from .system import State


@dataclass(frozen=True, eq=False)
class HybridSystem:
    """A `System`. The outflows of a cell are U = W (p - λ), and add up to its source F.

    With b = W 1 and α = 1ᵀb, that gives p = (F + bᵀλ)/α and U = b F/α - (W - b bᵀ/α) λ. The equations say that what
    leaves one cell through a face enters the other. A linearised law adds an `offset` to the outflows.
    """

    mesh: Mesh
    given: CellData
    conductance: Blocks
    warnings: tuple[str, ...] = ()
    offset: FloatArray | None = None
    symmetric = True

    @property
    def layout(self) -> Layout:
        return self.mesh.faces.layout

    @cached_property
    def transmissibilities(self) -> FloatArray:
        return self.conductance.diagonal()

    @cached_property
    def _condensed(self) -> tuple[Blocks, FloatArray, FloatArray]:
        """W - b bᵀ/α, b/α and α."""
        cells = self.mesh.faces.of_cells.rows
        b = self.conductance @ np.ones(len(cells))
        alpha = sum_by(cells, b, self.mesh.local_count)
        return self.conductance.less_outer(b / alpha[cells], b), b / alpha[cells], alpha

    def matrix(self) -> Rows:
        assembler = Assembler(self.layout, self.mesh.faces.of_cells, self.given.held)
        assembler.add(self._condensed[0].values)
        return assembler.rows()

    def start(self) -> State:
        (_, shares, alpha), cells = self._condensed, self.mesh.faces.of_cells.rows
        offset = np.zeros(len(cells)) if self.offset is None else self.offset
        source = self.given.source - sum_by(cells, offset, len(alpha))
        sourced = State(offset + shares * source[cells], source / alpha, np.zeros(len(self.mesh.faces)))
        return sourced + self._of_faces(self.given.pressure)

    def unknowns_of(self, pressure: FloatArray, gradient: FloatArray) -> FloatArray:
        faces, weights, cells = self.mesh.faces, self.transmissibilities, self.mesh.faces.of_cells.rows
        arms = faces.centroids[faces.of_cells.values] - self.mesh.centroids[cells]
        values = pressure[cells] + np.einsum("ni,ni->n", gradient[cells], arms)
        return self.layout.update(faces.slot_sums(weights * values) / faces.slot_sums(weights))

    def response(self, x: FloatArray) -> State:
        return self._of_faces(np.where(self.given.held, 0.0, x))

    def _of_faces(self, face_pressure: FloatArray) -> State:
        (stiffness, shares, _), slots = self._condensed, self.mesh.faces.of_cells
        # A constant gives no flow, but only to rounding, so one face's pressure is taken off first.
        base = face_pressure[slots.values[slots.offsets[:-1]]]
        differences = face_pressure[slots.values] - base[slots.rows]
        pressure = base + sum_by(slots.rows, shares * differences, len(slots))
        return State(-(stiffness @ differences), pressure, face_pressure)

    def residual(self, state: State) -> FloatArray:
        return np.where(self.given.held, 0.0, self.mesh.faces.slot_sums(state.outflow) - self.given.flux)

    def face_flux(self, state: State) -> FloatArray:
        # An error in the face's pressure moves the flux of the less conductive side less, so that side weighs more.
        faces, weights = self.mesh.faces, 1 / self.transmissibilities
        return faces.slot_sums(weights * faces.signs * state.outflow) / faces.slot_sums(weights)
