"""The estimators of the error components, which tell the nonlinear and linear solvers when to stop.

They follow the paper's theorem "A guaranteed a posteriori error estimate distinguishing the error components with
inexpensive implementation and evaluation" (Section 6.7). Like its η_sp, η_lin and η_alg, they are matrix-vector
products in each cell, cheap enough for every iteration. The paper weights them by the law's global constants c and C.
Here the weights are the law's local slopes at the current flux, so they only steer; `gap` gives the guaranteed bound.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..reconstruction.operators import Operators
from ..reconstruction.point_values import DiscreteSolution, point_values
from .polygonal import polygonal_squares


@dataclass(frozen=True, eq=False)
class TangentNorm:
    """The energy norm of the flow law linearised at a flux σ. With Darcy's law it is the energy norm itself.

    In each cell, a change v of σ is split into a multiple of σ and a rest that is orthogonal to σ in A_MFE:

        |v|² = φ′(r) ‖v along σ‖² + k(r) ‖the rest‖²,

    with the k and φ of `problems.laws` at the cell's mean speed r. For small v that is twice the Bregman distance
    between σ + v and σ. It is collective only where it is the first to use a matrix of the operators.

    Attributes:
        operators: Of the mesh and the data.
        face_flux: Shape (local faces,): σ.
    """

    operators: Operators
    face_flux: FloatArray

    @cached_property
    def _pressure_drops(self) -> FloatArray:
        """A_MFE σ, by slot."""
        return self.operators.a_mfe() @ self.operators.mesh.faces.outflow(self.face_flux)

    @cached_property
    def _energies(self) -> FloatArray:
        """σᵀA_MFE σ, by local cell."""
        return np.abs(self.operators.a_mfe().quadratic(self.operators.mesh.faces.outflow(self.face_flux)))

    @cached_property
    def stiffnesses(self) -> FloatArray:
        """Shape (2, local cells): the law's slope k(r) across the flow, and its slope φ′(r) along it."""
        mesh = self.operators.mesh
        law = self.operators.data.law
        if law is None:
            return np.ones((2, mesh.local_count))
        return law.coefficients(np.sqrt(self._energies / mesh.volumes))

    def squares(self, change: FloatArray) -> FloatArray:
        """|v|² in each owned cell, for the lifting v of some face fluxes.

        With the linearization or algebraic error face fluxes of Section 6.5, that is η_lin² or η_alg².
        """
        mesh = self.operators.mesh
        energies = self.operators.energies(change)
        if self.operators.data.law is None:
            return energies
        across, along = self.stiffnesses[:, : mesh.owned_count]
        products = sum_by(mesh.faces.of_cells.rows, self._pressure_drops * mesh.faces.outflow(change), mesh.local_count)
        projections = products**2 / np.where(self._energies > 0, self._energies, np.inf)
        parallel = np.minimum(projections[: mesh.owned_count], energies)
        return across * (energies - parallel) + along * parallel

    def spatial_squares(self, pressure: FloatArray) -> FloatArray:
        """η_sp² = k ‖σ + K∇ζ/k‖² in each owned cell: the polygonal estimator, with k frozen in each cell.

        ζ has the corrected point values of σ and these pressures of the local cells.
        """
        k = self.stiffnesses[0]
        solution = DiscreteSolution(self.operators, self.face_flux, pressure, stiffness=k)
        squares = polygonal_squares(solution, point_values(solution, "corrected"))[0]
        return squares / k[: len(squares)]
