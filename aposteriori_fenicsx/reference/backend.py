"""The steps put together: the four methods of estimation, as `estimators/` takes them."""

from functools import cached_property
from typing import Any

import numpy as np

from ..estimators.nonconformity import Nonconformity, Reconstructions, polygonal_scheme
from ..kernels.types import FloatArray
from .element_matrices import ElementMatrices, element_matrices
from .lifting import LocalNeumannProblems, face_outflows
from .linear_algebra import times, vector
from .point_values import cell_average, face_average, lagrange_multipliers
from .potentials import Potentials
from .theorems import polytopal_estimate, simplicial_estimate

# The matrix formula is used if its rounding is at most this share of η², summed over the mesh.
_MOST_ROUNDING = 1e-8


class ReferenceMethods:
    """The estimates of one solution. They share its lifting and the matrices, each built on first use.

    Of the compiled path's `Reconstructions` they read the solution, the rule for point values, the extension of the
    Dirichlet data, and the fluxes that carry an imbalance.
    """

    def __init__(self, shared: Reconstructions) -> None:
        self.shared = shared
        self.solution = shared.solution
        self.mesh = shared.solution.mesh
        self.outflows = face_outflows(self.solution)
        self.problems = LocalNeumannProblems(self.mesh, self.solution.data.permeability)
        self.potentials = Potentials(self.mesh.submesh, self.solution.data)
        self.lifted = self.problems.lift(self.outflows, self.solution.head[: self.mesh.owned_count])
        self.flux = self.potentials.spaces.flux(self.lifted.outflows)

    def polygonal(self) -> Nonconformity:
        """The matrix formula plus its rounding. Where that would show, the same norm is integrated instead."""
        operators = self.shared.operators
        potential = self._linear_potential()
        estimate = polytopal_estimate(self._matrices, self.outflows, self.potentials.spaces.values(potential))
        if not estimate.rounding.sum() <= _MOST_ROUNDING * estimate.squares.sum():
            squares = simplicial_estimate(self.potentials, self.flux, potential)
            return Nonconformity(self._by_cell(squares), operators.extension().linear)
        squares = np.maximum(estimate.squares.array_r + estimate.rounding.array_r, 0.0)
        energies = (np.abs(estimate.energies.array_r), operators.energies(self.shared.forest_correction))
        return Nonconformity(squares, operators.extension().linear, energies=energies)

    def polygonal_scheme(self) -> Nonconformity:
        """Corollaries "A simple (guaranteed) estimate with the given element matrices", Section 5.9."""
        return polygonal_scheme(self.shared, lambda _: self.polygonal())

    def triangular(self) -> Nonconformity:
        """The averaged P2 potential."""
        squares = simplicial_estimate(self.potentials, self.flux, self._averaged)
        return Nonconformity(self._by_cell(squares), self.shared.operators.extension().quadratic)

    def sharp(self) -> Nonconformity:
        """The best P2 potential, with the extension of the Dirichlet data in it."""
        extension = self.shared.operators.extension()
        potential = self.potentials.minimiser(self.flux, self._averaged, extension)
        squares = simplicial_estimate(self.potentials, self.flux, potential)
        nodal = self.potentials.spaces.values(potential)[extension.simplices]
        return Nonconformity(self._by_cell(extension.extended(squares, self.lifted.outflows, nodal)), None)

    @cached_property
    def _matrices(self) -> ElementMatrices:
        return element_matrices(self.problems)

    @cached_property
    def _averaged(self) -> Any:
        return self.potentials.averaged(self.flux, self.lifted.pressure, degree=2)

    def _linear_potential(self) -> Any:
        solution = self.solution
        if self.shared.rule == "corrected":
            return self.potentials.averaged(self.flux, self.lifted.pressure, degree=1)
        if self.shared.rule == "cell-average":
            return self.potentials.from_point_values(cell_average(solution))
        if solution.conductance is None:
            drops = times(self._matrices.a_mfe, vector(self.mesh.comm, self.outflows)).array_r.copy()
        else:
            drops = (solution.conductance.inverse() @ self.mesh.faces.outflow(solution.face_flux))[: len(self.outflows)]
        return self.potentials.from_point_values(face_average(solution, lagrange_multipliers(solution, drops)))

    def _by_cell(self, squares: FloatArray) -> FloatArray:
        return self.mesh.cell_sums(squares)[: self.mesh.owned_count]
