"""The best flux and potential that a mesh allows at modest cost, whatever scheme the user solved with.

The lower bound and the brackets of flow rates need a pair that is much nearer to the exact solution than the user's.
The paper has neither; `docs/mathematics.md` states them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels.types import FloatArray
from ..problems.data import CellData
from ..problems.loads import quadratic_loads
from .curls import CurlSpace, VectorField
from .equilibration import equilibrate_along_forest, solve_mixed
from .flux import lift_flux
from .operators import Operators
from .quadratic_potential import QuadraticSpace

# Of the mixed solve. What it leaves is carried by the forest at a cost in energy, which this makes negligible.
_MIXED_TOLERANCE = 1e-10
# CG on the stream function stops when further steps promise less than this share of the squared mismatch, which is
# 1% of the mismatch.
_CURL_GAIN = 0.02


@dataclass(frozen=True, eq=False)
class FluxAndPotential:
    """An equilibrated flux σ, and a P2 potential ζ that interpolates the Dirichlet data.

    σ balances the source of each cell and meets the Neumann data of each face.

    Attributes:
        face_flux: Shape (local faces,): the face fluxes of σ's part in RT0.
        flux: σ.
        gradient: K∇ζ, so that `flux + gradient` is the pair's mismatch.
    """

    face_flux: FloatArray
    flux: VectorField
    gradient: VectorField


@dataclass(frozen=True, eq=False)
class HigherOrder:
    """The spaces and the pair that the lower bound and the brackets share. Methods and attributes are collective."""

    operators: Operators
    potentials: QuadraticSpace

    @cached_property
    def curls(self) -> CurlSpace:
        """The space of stream functions."""
        return CurlSpace(self.potentials)

    @cached_property
    def loads(self) -> FloatArray:
        """The load vector (f, φ) - <g_N, φ> by local P2 basis function φ; right for the owned ones."""
        return self.potentials.assemble_vector(quadratic_loads(self.potentials.submesh, self.operators.data))

    @cached_property
    def primal(self) -> FluxAndPotential:
        """The pair of the problem itself, with `CellData.reference` taken off its pressures."""
        cell_data = self.operators.cell_data
        return self.pair(cell_data, self.potentials.dirichlet_values - cell_data.reference_pressure)

    def pair(self, cell_data: CellData, dirichlet_values: FloatArray) -> FluxAndPotential:
        """Solve a problem by mixed finite elements, and improve first ζ and then σ by CG steps on ‖σ + K∇ζ‖².

        Args:
            cell_data: Any data that have the problem's own Dirichlet and Neumann boundaries.
            dirichlet_values: ζ at each local P2 unknown; NaN off the Dirichlet boundary.
        """
        mixed = solve_mixed(self.operators, cell_data, _MIXED_TOLERANCE)
        face_flux = mixed.face_flux + equilibrate_along_forest(self.operators, cell_data, mixed.face_flux)
        lifted = lift_flux(self.operators, face_flux, mixed.pressure - cell_data.reference_pressure)
        averaged = self.potentials.averaged(lifted, dirichlet_values)
        potential = self.potentials.improved(lifted.outflows, averaged)
        flux = self.curls.field(lifted.outflows) + self.curls.best_curl(lifted.outflows, potential, _CURL_GAIN)
        return FluxAndPotential(face_flux=face_flux, flux=flux, gradient=self.curls.field(potential=potential))

    def extension_product(self, field: VectorField) -> FloatArray:
        """Bound |(∇w, field)| on each owned simplex by Cauchy–Schwarz, for the w of `extension`."""
        norms = self.operators.extension().by_simplex(self.operators.mesh.submesh.owned_count)
        return norms * np.sqrt(self.curls.energies(field)) if norms.any() else norms
