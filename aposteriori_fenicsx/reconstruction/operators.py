"""What reconstructions and estimators need of a mesh and its data, whatever the solution is."""

from collections.abc import Callable
from functools import wraps
from typing import Any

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
from ..problems.cell_data import cell_data
from ..problems.data import Data
from ..schemes.solution import Solution
from .extension_integrals import ExtensionIntegrals, integrate_extension
from .spanning_forest import Forest, grow_forest
from .unresolved import unresolved_term
from .vertical_flows import faces_with_links


def _once[T](build: Callable[["Operators"], T]) -> Callable[["Operators"], T]:
    """A method whose result is kept for its later calls."""

    @wraps(build)
    def method(operators: "Operators") -> T:
        if build.__name__ not in operators.built:
            operators.built[build.__name__] = build(operators)
        return operators.built[build.__name__]

    return method


class Operators:
    """The paper's matrices, and the other terms that any number of solutions of one problem on one mesh share.

    Making one is collective, and so is every method. Reading an attribute is not. The methods without arguments are
    functions of the mesh and the data alone. They are costly, so each keeps its result.

    Attributes:
        mesh: The polytopes.
        data: The problem on their submesh.
        cell_data: The same by cell and face.
        kernels: The forms on the submesh.
        built: The results that are kept, by the method's name.
    """

    def __init__(self, mesh: Mesh, data: Data) -> None:
        self.mesh = mesh
        self.data = data
        self.cell_data = cell_data(mesh, data)
        self.kernels = SimplexForms(mesh.submesh, data.permeability)
        self.built: dict[str, Any] = {}

    def for_data(self, data: Data) -> "Operators":
        """Those of other data with the same medium and boundary parts, such as an adjoint problem's."""
        other = Operators(self.mesh, data)
        shared = {name: self.built[name] for name in ("matrices", "a_mfe", "conductance") if name in self.built}
        other.built = shared | {"forest": self.forest()}
        return other

    def prepare(self, polygonal: bool) -> None:
        """Build now what an estimate will need, so that its own time can be told apart."""
        self.extension()
        if polygonal:
            self.matrices()
        if not self.data.exchanges:
            self.oscillation()
        self.forest()

    @_once
    def matrices(self) -> GroupedMatrices:
        """The factors of the polygonal estimator, for the local cells."""
        return self._condensed(build_grouped_matrices)

    @_once
    def a_mfe(self) -> BlockDiagonal:
        """The mixed finite element matrix A_MFE of each local cell."""
        return self._condensed(build_a_mfe)

    def _condensed[T](self, build: Callable[[Mesh, SimplexForms], T]) -> T:
        check_cell_sizes(self.mesh)
        with failing_together(self.mesh.comm):
            return build(self.mesh, self.kernels)

    @_once
    def conductance(self) -> BlockDiagonal:
        """The inverses of A_MFE."""
        return self.a_mfe().inverse()

    @_once
    def forest(self) -> Forest:
        """The paths of least resistance along which imbalances are carried to the Dirichlet boundary.

        A face's resistance is the sum of its diagonal entries of A_MFE. `matrices` holds the same sums, which spares a
        polygonal estimate the memory of `a_mfe`.
        """
        if "matrices" in self.built:
            resistances = self.matrices().resistances
        else:
            resistances = self.mesh.faces.slot_sums(self.a_mfe().diagonal())
        if self.cell_data.resistance is not None:
            resistances = resistances + self.cell_data.resistance
        exits = self.cell_data.pressure_is_fixed.copy()
        exits[self.mesh.faces.of_sides(self.data.boundary.sides[self.data.floating.roots])] = True
        if links := self.cell_data.links:
            downward = np.zeros(self.mesh.local_count)
            downward[links.upper] = 1 / links.conductance
            exits = np.append(exits, np.zeros(len(downward), bool))
            return grow_forest(self.mesh, exits, np.append(resistances, downward), faces_with_links(self.mesh, links))
        return grow_forest(self.mesh, exits, resistances)

    @_once
    def extension(self) -> ExtensionIntegrals:
        """What it costs to give a potential the exact Dirichlet data."""
        return integrate_extension(self.data.potential_submesh, self.data)

    @_once
    def oscillation(self) -> FloatArray:
        """For each owned simplex, a C such that C ‖K∇φ‖ bounds the data's residual, less what a flux carries.

        With exchanges it depends on the solution, and `exchange_residual` takes its place.
        """
        data = self.data
        known = data.source.oscillation + data.boundary.oscillation
        return known if data.unresolved_source is None else known + unresolved_term(self.mesh, data, self.forest())

    @_once
    def permeability_error(self) -> FloatArray:
        """For each owned cell, √(2ε), where ε is the largest `Permeability.uncertainty` of its simplices."""
        by_simplex = self.data.permeability.uncertainty
        largest = np.zeros(self.mesh.local_count)
        if by_simplex is not None:
            np.maximum.at(largest, self.mesh.simplex_cells, by_simplex)
        return np.sqrt(2 * largest[: self.mesh.owned_count])

    def energies(self, face_flux: FloatArray) -> FloatArray:
        """The squared energy norm of the lifted flux in each owned cell, Uᵀ A_MFE U."""
        squares = self.a_mfe().quadratic(self.mesh.faces.outflow(face_flux))
        return np.abs(squares[: self.mesh.owned_count])

    def norm(self, face_flux: FloatArray) -> float:
        """The energy norm of the lifted flux over the whole mesh."""
        return float(np.sqrt(total(self.mesh.comm, self.energies(face_flux))))


def operators_of(solution: Solution) -> Operators:
    """The operators of a solution's mesh and data: those in its `operator_cache`, or new ones. Collective."""
    key = solution.mesh, solution.data
    if key not in solution.operator_cache:
        solution.operator_cache[key] = Operators(*key)
    return solution.operator_cache[key]


def release_operators(solution: Solution) -> None:
    """Free their memory, which is a third of a run's. They are built again if they are needed."""
    (solution.on_simplices or solution).operator_cache.clear()
