"""The linear system of a scheme, as its solver sees it.

A *slot* is a face as one of its cells sees it; see `Faces`.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..kernels.block_diagonal import BlockDiagonal
from ..kernels.types import FloatArray
from ..linalg.distributed_csr import DistributedCSR
from ..mesh.mesh import Mesh
from ..parallel.layout import Layout
from ..problems.cell_data import CellData


@dataclass(frozen=True, eq=False)
class SchemeState:
    """An iterate. It carries its fluxes, which in a very permeable cell have more digits than pressures can give.

    Attributes:
        outflow: Shape (slots,): the flow out of each cell through each face. Before the solver converges, the two cells
            of a face may disagree.
        pressure: Shape (local cells,): the cell pressures, less `CellData.reference_pressure`.
        unknowns: The solver's vector x, by local unknown: the pressures of the cells or of the faces.
        vertical_flow: With a leakance, the flow down out of each local cell.
    """

    outflow: FloatArray
    pressure: FloatArray
    unknowns: FloatArray
    vertical_flow: FloatArray | float = 0.0

    def __add__(self, other: "SchemeState") -> "SchemeState":
        return SchemeState(
            self.outflow + other.outflow,
            self.pressure + other.pressure,
            self.unknowns + other.unknowns,
            self.vertical_flow + other.vertical_flow,
        )


class System(Protocol):
    """The equations of a scheme: find the unknowns x for which `residual(start() + response(x))` vanishes.

    That residual is b - A x, where A is `matrix()`. It is evaluated from the fluxes, so that it is the true mass
    defect. For cell pressures it is the algebraic residual of the paper's Section 6.4.
    """

    @property
    def mesh(self) -> Mesh:
        """The cells that the states are on."""

    @property
    def cell_data(self) -> CellData:
        """The source and the boundary conditions, by cell and by face."""

    @property
    def layout(self) -> Layout:
        """How the unknowns are shared among the ranks."""

    @property
    def symmetric(self) -> bool:
        """Whether the matrix is symmetric and positive definite."""

    @property
    def conductance(self) -> BlockDiagonal | None:
        """The inverses of the scheme's element matrices, or None if it has none."""

    @property
    def transmissibilities(self) -> FloatArray:
        """By slot, the size of the outflow for a unit pressure drop."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences for the user, such as that the scheme is not consistent on this mesh."""

    def matrix(self) -> DistributedCSR:
        """Assemble A. Collective."""

    def start(self) -> SchemeState:
        """The state at x = 0, which the source and the boundary conditions alone give."""

    def response(self, x: FloatArray) -> SchemeState:
        """The change of the state for a change of the local unknowns."""

    def unknowns_of(self, pressure: FloatArray, gradient: FloatArray) -> FloatArray:
        """The x of a pressure that is affine in each local cell, with these values at the centroids. Collective."""

    def residual(self, state: SchemeState) -> FloatArray:
        """The mass defect of each local unknown's equation; right for the owned ones."""

    def face_pressures(self, state: SchemeState) -> FloatArray:
        """The pressure on each local face that has a leak, less the reference; right for the owned ones."""

    def line_flow(self, state: SchemeState) -> FloatArray | None:
        """The flow into the leaks on each local face, if there are any; right for the owned ones."""

    def face_flux(self, state: SchemeState) -> FloatArray:
        """One flux for each local face; right for the owned ones."""


def through_leaks(system: System, state: SchemeState, face_flux: FloatArray) -> FloatArray:
    """The face fluxes, but on a face with a leak the mean of what leaves one cell and what enters the other."""
    leaks = system.cell_data.line_leaks
    faces = system.mesh.faces
    if leaks is None:
        return face_flux
    has_leak = (leaks.conductance != 0) | (leaks.offset != 0)
    return np.where(has_leak, faces.slot_sums(faces.signs * state.outflow) / 2, face_flux)
