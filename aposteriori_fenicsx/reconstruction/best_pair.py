"""The best flux and potential that a mesh allows at modest cost, whatever scheme the user solved with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays.types import FloatArray
from ..problems.data import CellData
from ..problems.loads import quadratic_loads
from .curls import CurlSpace, VectorField
from .flux import lift_flux
from .mixed_flux import carry_imbalance, solve_mixed
from .operators import Operators
from .quadratic import QuadraticSpace


@dataclass(frozen=True, eq=False)
class Pair:
    """A flux σ that meets the sources and flux conditions by cell and face, and a potential ζ that interpolates g.

    Attributes:
        face_flux: Of σ's part in RT0.
        flux: σ.
        gradient: K∇ζ.
    """

    face_flux: FloatArray
    flux: VectorField
    gradient: VectorField


@dataclass(frozen=True, eq=False)
class HigherOrder:
    """What the lower bound and the brackets share. Collective throughout."""

    operators: Operators
    potentials: QuadraticSpace

    @cached_property
    def curls(self) -> CurlSpace:
        """The stream functions."""
        return CurlSpace(self.potentials)

    @cached_property
    def loads(self) -> FloatArray:
        """(f, φ) - <g_N, φ> for the basis function φ of each local unknown of P2; right for the owned ones."""
        return self.potentials.summed(quadratic_loads(self.potentials.submesh, self.operators.data))

    @cached_property
    def primal(self) -> Pair:
        """For the problem itself, with the reference taken off its pressures."""
        return self.pair(self.operators.given, self.potentials.given - self.operators.given.reference)

    def pair(self, given: CellData, boundary_values: FloatArray) -> Pair:
        """For data with the problem's own boundary parts: a mixed solve, and then CG steps on ζ and on a curl."""
        found = solve_mixed(self.operators, given, 1e-10)
        face_flux = found.face_flux + carry_imbalance(self.operators, given, found.face_flux)
        lifted = lift_flux(self.operators, face_flux, found.pressure - given.reference)
        potential = self.potentials.improved(lifted.outflows, self.potentials.averaged(lifted, boundary_values))
        flux = self.curls.field(lifted.outflows) + self.curls.best_curl(lifted.outflows, potential, 0.02)
        return Pair(face_flux, flux, self.curls.field(potential=potential))

    def extension_product(self, field: VectorField) -> FloatArray:
        """For each owned simplex, a bound of |(∇w, field)|, where w extends what ζ misses of g."""
        norms = self.operators.extension.by_simplex(self.operators.mesh.submesh.owned_count)
        return norms * np.sqrt(self.curls.energies(field)) if norms.any() else norms
