"""All that reconstructions need of a mesh and its data, built on first use and good for any number of solutions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..elements.flux_matrices import build_a_mfe
from ..elements.grouped_matrices import GroupedMatrices, build_grouped_matrices
from ..elements.kernels import SimplexForms
from ..elements.lifting import check_cell_sizes
from ..kernels.block_diagonal import BlockDiagonal
from ..kernels.types import FloatArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import total
from ..parallel.failure import failing_together
from ..problems.data import CellData, Data, cell_data
from ..schemes.solution import Solution
from .extension_integrals import ExtensionIntegrals, integrate_extension
from .spanning_forest import Forest, grow_forest
from .unresolved import unresolved_term


@dataclass(frozen=True, eq=False)
class Operators:
    """Each attribute is collective on first use."""

    mesh: Mesh
    data: Data

    @cached_property
    def cell_data(self) -> CellData:
        """The data by cell and face."""
        return cell_data(self.mesh, self.data)

    @cached_property
    def kernels(self) -> SimplexForms:
        """The forms."""
        return SimplexForms(self.mesh.submesh, self.data.permeability)

    @cached_property
    def matrices(self) -> GroupedMatrices:
        """Of the local cells."""
        return self._condensed(build_grouped_matrices)

    @cached_property
    def a_mfe(self) -> BlockDiagonal:
        """A_MFE."""
        return self._condensed(build_a_mfe)

    def _condensed[T](self, build: Callable[[Mesh, SimplexForms], T]) -> T:
        check_cell_sizes(self.mesh)
        _ = self.mesh.faces
        with failing_together(self.mesh.comm):
            return build(self.mesh, self.kernels)

    @cached_property
    def conductance(self) -> BlockDiagonal:
        """The inverses of A_MFE."""
        return self.a_mfe.inverse()

    @cached_property
    def forest(self) -> Forest:
        """The paths along which imbalances are carried."""
        if "matrices" in vars(self):
            return grow_forest(self.mesh, self.cell_data.pressure_is_fixed, self.matrices.resistances)
        return grow_forest(
            self.mesh, self.cell_data.pressure_is_fixed, self.mesh.faces.slot_sums(self.a_mfe.diagonal())
        )

    @cached_property
    def extension(self) -> ExtensionIntegrals:
        """What it costs to give a potential the exact boundary pressure."""
        return integrate_extension(self.mesh.submesh, self.data)

    @cached_property
    def oscillation(self) -> FloatArray:
        """For each owned simplex, a C such that C ‖K∇φ‖ bounds the data's residual, less what a flux carries."""
        data = self.data
        known = data.source.oscillation + data.boundary.oscillation
        return known if data.unresolved_source is None else known + unresolved_term(self.mesh, data, self.forest)

    @cached_property
    def permeability_error(self) -> FloatArray:
        """For each owned cell, √(2ε), where ε is the largest `Permeability.uncertainty` of its simplices."""
        by_simplex, mesh = self.data.permeability.uncertainty, self.mesh
        largest = np.zeros(mesh.local_count)
        if by_simplex is not None:
            np.maximum.at(largest, mesh.simplex_cells, by_simplex)
        return np.sqrt(2 * largest[: mesh.owned_count])

    def energies(self, face_flux: FloatArray) -> FloatArray:
        """The squared energy norm of the lifted flux in each owned cell, UᵀA U."""
        squares = self.a_mfe.quadratic(self.mesh.faces.outflow(face_flux))
        return np.abs(squares[: self.mesh.owned_count])

    def norm(self, face_flux: FloatArray) -> float:
        """The energy norm of the lifted flux over the whole mesh. Collective."""
        return float(np.sqrt(total(self.mesh.comm, self.energies(face_flux))))


def operators_of(solution: Solution, built: Operators | None = None) -> Operators:
    """The operators of a solution's mesh and data. It keeps the first that it gets, so that they are built once."""
    return solution._derived.setdefault(
        (solution.mesh, solution.data), built or Operators(solution.mesh, solution.data)
    )


def release_operators(solution: Solution) -> None:
    """Free their memory, which is a third of a run's. They are built again if they are needed."""
    (solution.on_simplices or solution)._derived.clear()
