"""The linear system of a scheme, as its solver sees it."""

from dataclasses import dataclass
from typing import Protocol

from ..arrays.blocks import Blocks
from ..arrays.types import FloatArray
from ..mesh.mesh import Mesh
from ..parallel.layout import Layout
from ..parallel.rows import Rows
from ..problems.data import CellData


@dataclass(frozen=True, eq=False)
class State:
    """An iterate. It carries its fluxes, which in a very permeable cell have more digits than pressures can give.

    Attributes:
        outflow: By slot. Before the solver converges, the two cells of a face may disagree.
        pressure: By local cell, less the reference.
        unknowns: x.
    """

    outflow: FloatArray
    pressure: FloatArray
    unknowns: FloatArray

    def __add__(self, other: "State") -> "State":
        return State(self.outflow + other.outflow, self.pressure + other.pressure, self.unknowns + other.unknowns)


class System(Protocol):
    """Find unknowns x for which `residual(start() + response(x))` vanishes; `matrix` is the derivative, negated."""

    @property
    def mesh(self) -> Mesh:
        """The cells that the states are on."""

    @property
    def given(self) -> CellData:
        """The data."""

    @property
    def layout(self) -> Layout:
        """Of the unknowns."""

    @property
    def symmetric(self) -> bool:
        """Whether the matrix is symmetric and positive definite."""

    @property
    def conductance(self) -> Blocks | None:
        """See `Solution`."""

    @property
    def transmissibilities(self) -> FloatArray:
        """By slot, the size of the outflow for a unit pressure drop."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences about the scheme on this mesh."""

    def matrix(self) -> Rows:
        """Assemble it. Collective."""

    def start(self) -> State:
        """The state at x = 0."""

    def response(self, x: FloatArray) -> State:
        """The change of the state for a change of the local unknowns."""

    def unknowns_of(self, pressure: FloatArray, gradient: FloatArray) -> FloatArray:
        """The x of a pressure that is affine in each local cell, with these values at the centroids. Collective."""

    def residual(self, state: State) -> FloatArray:
        """By local unknown; right for the owned ones."""

    def face_flux(self, state: State) -> FloatArray:
        """One flux for each local face; right for the owned ones."""
