"""The estimators that steer the solvers: matrix-vector products in each cell, cheap enough for every iteration."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays.ragged import sum_by
from ..arrays.types import FloatArray
from ..reconstruction.operators import Operators
from ..reconstruction.point_values import PointData, point_values
from .polygonal import polygonal_squares


@dataclass(frozen=True, eq=False)
class TangentNorm:
    """The energy norm with the law's tangent at a flux σ, in which small changes of σ have their energy distance.

    With Darcy's law it is the energy norm. Values are by owned cell unless stated, and nothing here is collective.
    """

    operators: Operators
    face_flux: FloatArray

    @cached_property
    def _weighted(self) -> tuple[FloatArray, FloatArray]:
        """A σ by slot, and σᵀA σ by local cell."""
        outflow = self.operators.mesh.faces.outflow(self.face_flux)
        return self.operators.flux_matrices @ outflow, np.abs(self.operators.flux_matrices.quadratic(outflow))

    @cached_property
    def stiffnesses(self) -> FloatArray:
        """Shape (2, local cells): across the flow and along it."""
        mesh, law = self.operators.mesh, self.operators.data.law
        if law is None:
            return np.ones((2, mesh.local_count))
        return law.coefficients(np.sqrt(self._weighted[1] / mesh.volumes))

    def squares(self, change: FloatArray) -> FloatArray:
        """Of some face fluxes."""
        mesh, squares = self.operators.mesh, self.operators.energies(change)
        if self.operators.data.law is None:
            return squares
        (across, along), (weighted, own) = self.stiffnesses[:, : mesh.owned_count], self._weighted
        products = sum_by(mesh.faces.of_cells.rows, weighted * mesh.faces.outflow(change), mesh.local_count)
        parallel = np.minimum((products**2 / np.where(own > 0, own, np.inf))[: mesh.owned_count], squares)
        return across * (squares - parallel) + along * parallel

    def spatial_squares(self, pressure: FloatArray) -> FloatArray:
        """k ‖σ + K∇ζ/k‖² for the polygonal potential, with k frozen in each cell."""
        given = PointData(self.operators, self.face_flux, pressure, stiffness=self.stiffnesses[0])
        squares = polygonal_squares(given, point_values(given, "corrected"))[0]
        return squares / self.stiffnesses[0, : len(squares)]
