"""Schemes with element matrices Â, hybridised: solved for one pressure λ on each face.

These are the schemes of the paper's assumption "Locally conservative saddle-point discretization on a polytopal mesh"
(Section 5.4), and λ is that of the definition "Lagrange multipliers" (Section 5.7). Hybridising keeps the solution of
the saddle point system, and gives a positive definite matrix that multigrid can solve.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels.block_diagonal import BlockDiagonal
from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..linalg.assembly import Assembler
from ..linalg.distributed_csr import DistributedCSR
from ..mesh.mesh import Mesh
from ..parallel.layout import Layout
from ..problems.cell_data import CellData
from .system import SchemeState, through_leaks


class _Condensed(NamedTuple):
    """What is left of the element matrices once the cell pressures are eliminated; see `HybridSystem`.

    Attributes:
        stiffness: The Schur complement W - b bᵀ/α of each cell.
        shares: By slot, b/α: the share of its cell's source that leaves through a face when λ is constant.
        alpha: By local cell, α, with the conductance of the cell's leaks.
    """

    stiffness: BlockDiagonal
    shares: FloatArray
    alpha: FloatArray


@dataclass(frozen=True, eq=False)
class HybridSystem:
    """The `System` in which a cell's outflows are U = W (p - λ), with W = Â⁻¹, and add up to its source F.

    With b = W 1 and α = 1ᵀb, that gives p = (F + bᵀλ)/α and U = b F/α - (W - b bᵀ/α) λ. The equations say that what
    leaves one cell through a face enters the other, or equals the Neumann data. On a Dirichlet face λ is known.

    A leak in the cell adds its conductance to α, and one on a face takes from that face's balance. A resistance on a
    face is added to the diagonals of Â, half on either side.

    Attributes:
        mesh: The cells.
        cell_data: The source and the boundary conditions.
        conductance: W, with a block for each local cell.
        warnings: Sentences for the user.
        offset: By slot, what a linearised flow law adds to U.
    """

    mesh: Mesh
    cell_data: CellData
    conductance: BlockDiagonal
    warnings: tuple[str, ...] = ()
    offset: FloatArray | None = None
    symmetric = True

    @property
    def layout(self) -> Layout:
        return self.mesh.faces.layout

    @cached_property
    def _resisted(self) -> tuple[BlockDiagonal, FloatArray | None]:
        """W and the offset, behind the faces' resistances."""
        if self.cell_data.resistance is None:
            return self.conductance, self.offset
        faces = self.mesh.faces
        by_slot = (self.cell_data.resistance * np.where(faces.on_boundary, 1.0, 0.5))[faces.of_cells.values]
        matrices = self.conductance.inverse()
        resisted = matrices.plus_diagonal(by_slot).inverse()
        return resisted, None if self.offset is None else resisted @ (matrices @ self.offset)

    @property
    def resisted_conductance(self) -> BlockDiagonal:
        """W behind the faces' resistances."""
        return self._resisted[0]

    @cached_property
    def transmissibilities(self) -> FloatArray:
        return self._resisted[0].diagonal()

    @cached_property
    def _condensed(self) -> _Condensed:
        cells = self.mesh.faces.of_cells.rows
        conductance = self._resisted[0]
        b = conductance @ np.ones(len(cells))
        alpha = sum_by(cells, b, self.mesh.local_count)
        if leaks := self.cell_data.cell_leaks:
            alpha += leaks.conductance
        shares = b / alpha[cells]
        return _Condensed(stiffness=conductance.minus_outer(shares, b), shares=shares, alpha=alpha)

    def matrix(self) -> DistributedCSR:
        assembler = Assembler(self.layout, self.mesh.faces.of_cells, self.cell_data.pressure_is_fixed)
        stiffness = self._condensed.stiffness
        if leaks := self.cell_data.line_leaks:
            stiffness = stiffness.plus_diagonal(leaks.conductance[self.mesh.faces.of_cells.values] / 2)
        assembler.add(stiffness.values)
        return assembler.rows()

    def start(self) -> SchemeState:
        cells = self.mesh.faces.of_cells.rows
        offset = self._resisted[1]
        offset = np.zeros(len(cells)) if offset is None else offset
        source = self.cell_data.source - sum_by(cells, offset, self.mesh.local_count)
        if leaks := self.cell_data.cell_leaks:
            source += leaks.offset
        from_source = SchemeState(
            outflow=offset + self._condensed.shares * source[cells],
            pressure=source / self._condensed.alpha,
            unknowns=np.zeros(len(self.mesh.faces)),
        )
        return from_source + self._without_source(self.cell_data.dirichlet_pressure)

    def unknowns_of(self, pressure: FloatArray, gradient: FloatArray) -> FloatArray:
        faces = self.mesh.faces
        cells = faces.of_cells.rows
        arms = faces.centroids[faces.of_cells.values] - self.mesh.centroids[cells]
        at_faces = pressure[cells] + np.einsum("ni,ni->n", gradient[cells], arms)
        weights = self.transmissibilities
        return self.layout.update(faces.slot_sums(weights * at_faces) / faces.slot_sums(weights))

    def response(self, x: FloatArray) -> SchemeState:
        return self._without_source(np.where(self.cell_data.pressure_is_fixed, 0.0, x))

    def _without_source(self, face_pressure: FloatArray) -> SchemeState:
        """U and p for this λ and F = 0."""
        slots = self.mesh.faces.of_cells
        # A constant gives no flow, but only to rounding, so the pressure of each cell's first face is taken off first.
        base = face_pressure[slots.values[slots.offsets[:-1]]]
        differences = face_pressure[slots.values] - base[slots.rows]
        outflow = -(self._condensed.stiffness @ differences)
        if leaks := self.cell_data.cell_leaks:
            lost = leaks.conductance * base
            outflow -= self._condensed.shares * lost[slots.rows]
            base = base - lost / self._condensed.alpha
        return SchemeState(
            outflow=outflow,
            pressure=base + sum_by(slots.rows, self._condensed.shares * differences, len(slots)),
            unknowns=face_pressure,
        )

    def residual(self, state: SchemeState) -> FloatArray:
        excess = self.mesh.faces.slot_sums(state.outflow) - self.cell_data.neumann_flux
        if leaks := self.cell_data.line_leaks:
            excess -= leaks.flow(state.unknowns)
        return np.where(self.cell_data.pressure_is_fixed, 0.0, excess)

    def face_pressures(self, state: SchemeState) -> FloatArray:
        return state.unknowns

    def line_flow(self, state: SchemeState) -> FloatArray | None:
        leaks = self.cell_data.line_leaks
        faces = self.mesh.faces
        if leaks is None:
            return None
        # What the cells send, and what the leak takes at λ, each weighted by how little an error of λ moves it.
        to_cells = faces.slot_sums(self.transmissibilities)
        flows = leaks.conductance * faces.slot_sums(state.outflow) + to_cells * leaks.flow(state.unknowns)
        return flows / (leaks.conductance + to_cells)

    def face_flux(self, state: SchemeState) -> FloatArray:
        faces = self.mesh.faces
        # An error in the face's pressure moves the flux of the less conductive side less, so that side weighs more.
        weights = 1 / self.transmissibilities
        face_flux = faces.slot_sums(weights * faces.signs * state.outflow) / faces.slot_sums(weights)
        return through_leaks(self, state, face_flux)
