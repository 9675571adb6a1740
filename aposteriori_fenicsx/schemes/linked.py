"""Any scheme on a stack of layers: its own equations in each layer, and a two-point flow through each link.

A hybrid scheme eliminates each cell's pressure, which links would couple to those of its whole column. So here the
cells' pressures stay unknowns, after those of the faces.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..kernels.block_diagonal import BlockDiagonal
from ..kernels.ragged import offsets_of, ranges, sum_by
from ..kernels.types import FloatArray, IntArray
from ..linalg.distributed_csr import DistributedCSR
from ..linalg.petsc_arrays import owned_rows, to_petsc
from ..mesh.mesh import Mesh
from ..parallel.layout import Layout
from ..problems.cell_data import CellData
from ..problems.leakance import Links
from .hybrid import HybridSystem
from .system import SchemeState, System


def with_links(system: System) -> System:
    """The system with the leakance of its `cell_data`; the same object if there is none."""
    if system.cell_data.links is None:
        return system
    return (_LinkedHybrid if isinstance(system, HybridSystem) else _Linked)(system, system.cell_data)


@dataclass(frozen=True, eq=False)
class _Linked:
    """The `System` for a scheme whose unknowns are the cells' pressures.

    Attributes:
        given: The scheme without links.
        cell_data: It takes the place of that scheme's own.
    """

    given: System
    cell_data: CellData

    @cached_property
    def _within_layers(self) -> System:
        if self.given.cell_data is self.cell_data:
            return self.given
        return replace(self.given, cell_data=self.cell_data)  # type: ignore[type-var]

    @cached_property
    def _links(self) -> Links:
        assert self.cell_data.links is not None
        grounding = self._cell_sums(self.transmissibilities)
        if leaks := self.cell_data.cell_leaks:
            grounding += leaks.conductance
        return self.cell_data.links.limited(grounding)

    def _cell_sums(self, by_slot: FloatArray) -> FloatArray:
        return sum_by(self.mesh.faces.of_cells.rows, by_slot, self.mesh.local_count)

    def _link_matrix(self, first_cell: int) -> csr_array:
        """For local unknowns among which those of the cells come last, from this one on."""
        links = self._links
        size = first_cell + self.mesh.local_count
        differences = _differences(first_cell + links.upper, first_cell + links.lower, size)
        return csr_array(differences.T @ diags_array(links.conductance) @ differences)

    @property
    def mesh(self) -> Mesh:
        return self.given.mesh

    @cached_property
    def layout(self) -> Layout:
        return self.mesh.layout

    @property
    def symmetric(self) -> bool:
        return self.given.symmetric

    @property
    def conductance(self) -> BlockDiagonal | None:
        return self.given.conductance

    @property
    def transmissibilities(self) -> FloatArray:
        return self._within_layers.transmissibilities

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.given.warnings

    def matrix(self) -> DistributedCSR:
        matrix = to_petsc(self._within_layers.matrix()) + owned_rows(self.layout, self.layout, self._link_matrix(0))
        return DistributedCSR.of_petsc(matrix, self.layout)

    def start(self) -> SchemeState:
        return replace(self._within_layers.start(), vertical_flow=np.zeros(self.mesh.local_count))

    def response(self, x: FloatArray) -> SchemeState:
        return replace(self._within_layers.response(x), vertical_flow=self._links.flows(x))

    def unknowns_of(self, pressure: FloatArray, gradient: FloatArray) -> FloatArray:
        return pressure

    def residual(self, state: SchemeState) -> FloatArray:
        return self._within_layers.residual(state) - self._links.divergence(np.asarray(state.vertical_flow))

    def _own(self, state: SchemeState) -> SchemeState:
        """The state with the scheme's own unknowns only."""
        return replace(state, unknowns=state.unknowns[: len(self.given.layout.numbers)])

    def face_pressures(self, state: SchemeState) -> FloatArray:
        return self._within_layers.face_pressures(self._own(state))

    def line_flow(self, state: SchemeState) -> FloatArray | None:
        return self._within_layers.line_flow(self._own(state))

    def face_flux(self, state: SchemeState) -> FloatArray:
        return self._within_layers.face_flux(self._own(state))


@dataclass(frozen=True, eq=False)
class _LinkedHybrid(_Linked):
    """The `System` for λ and p, in which the outflows U = W (p - λ) of a `HybridSystem` balance each face and cell."""

    @cached_property
    def layout(self) -> Layout:
        return self.mesh.faces.layout.joined(self.mesh.layout)

    @property
    def _blocks(self) -> BlockDiagonal:
        assert isinstance(self._within_layers, HybridSystem)
        return self._within_layers.resisted_conductance

    def matrix(self) -> DistributedCSR:
        slots = self.mesh.faces.of_cells
        face_count = len(self.mesh.faces)
        given = self.cell_data
        is_fixed = np.append(given.pressure_is_fixed, np.zeros(len(slots), bool))
        drops = _differences(face_count + slots.rows, slots.values, len(is_fixed)) @ diags_array(1.0 - is_fixed)
        widths = slots.sizes[slots.rows]
        blocks = csr_array(
            (self._blocks.values, ranges(slots.offsets[slots.rows], widths), offsets_of(widths)),
            shape=(len(widths), len(widths)),
        )
        diagonal = is_fixed.astype(np.float64)
        if leaks := given.line_leaks:
            diagonal[:face_count] += leaks.conductance
        if leaks := given.cell_leaks:
            diagonal[face_count:] += leaks.conductance
        matrix = csr_array(drops.T @ (blocks @ drops) + diags_array(diagonal) + self._link_matrix(face_count))
        matrix.sort_indices()
        return DistributedCSR.of_petsc(owned_rows(self.layout, self.layout, matrix), self.layout)

    def start(self) -> SchemeState:
        return self._state(self.cell_data.dirichlet_pressure, np.zeros(self.mesh.local_count))

    def response(self, x: FloatArray) -> SchemeState:
        on_faces, in_cells = np.split(x, [len(self.mesh.faces)])
        return self._state(np.where(self.cell_data.pressure_is_fixed, 0.0, on_faces), in_cells)

    def _state(self, on_faces: FloatArray, in_cells: FloatArray) -> SchemeState:
        slots = self.mesh.faces.of_cells
        return SchemeState(
            outflow=self._blocks @ (in_cells[slots.rows] - on_faces[slots.values]),
            pressure=in_cells,
            unknowns=np.append(on_faces, in_cells),
            vertical_flow=self._links.flows(in_cells),
        )

    def unknowns_of(self, pressure: FloatArray, gradient: FloatArray) -> FloatArray:
        return np.append(self._within_layers.unknowns_of(pressure, gradient), pressure)

    def residual(self, state: SchemeState) -> FloatArray:
        in_cells = self.cell_data.source - self._cell_sums(state.outflow)
        in_cells -= self._links.divergence(np.asarray(state.vertical_flow))
        if leaks := self.cell_data.cell_leaks:
            in_cells -= leaks.flow(state.pressure)
        return np.append(self._within_layers.residual(self._own(state)), in_cells)


def _differences(first: IntArray, second: IntArray, size: int) -> csr_array:
    """The matrix that takes x, of this size, to x[first] - x[second]."""
    columns = np.column_stack([first, second]).ravel()
    return csr_array((np.tile([1.0, -1.0], len(first)), columns, 2 * np.arange(len(first) + 1)), (len(first), size))
