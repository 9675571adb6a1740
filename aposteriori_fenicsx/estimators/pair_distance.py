"""Under a nonlinear law, how far the true solution can be from the better pair (Σ, ζ).

With the Bregman distance D, the true flux U, the flux V that the law gives for ζ, and Σ's residual r,

    D(Σ, U) + D(U, V) = D(Σ, V) + r(p - ζ).

`residual_energy` gives an E with 2 r(p - ζ) ≤ 2 D(U, V) + E(r), for any residual. Taken for r/θ with 0 < θ < 1,

    2 D(Σ, U) + 2 D(U, V) ≤ (2 D(Σ, V) + θ E(r/θ))/(1 - θ) = S².

For Darcy's law, with the mismatch η and the residual's norm R, the best θ is R/S, and S = R + √(η² + R²).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.types import FloatArray
from ..parallel.exchange import total
from ..problems.exchanges import Drives, exchange_energies
from ..problems.quadrature import Integrals
from ..reconstruction.best_pair import HigherOrder
from ..reconstruction.dirichlet_extension import DirichletExtension
from ..reconstruction.law_fields import LawFields
from ..reconstruction.operators import Operators
from .exchange_residual import ExchangeResidual, exchange_residual
from .exchange_terms import mismatch_of_exchanges
from .law_integrals import Density, distance_from, flux_of_potential, integrate_density
from .residual import residual_flux
from .residual_energy import ResidualEnergy

# A share of a flux's squared norm that covers the rounding of its gap and of its residual.
SQUARED_ROUNDING = 1e-22
# Any θ gives a bound. This limit only keeps it from 0 where R vanishes.
_LEAST_THETA = 1e-6
# The gap's estimated error of quadrature is added to it, so this share widens a bracket by no more.
_GAP_TOLERANCE = 1e-3
# As for the gap of the upper bound: the boundary extension is singular at vertices.
_DEEPEST = 36


class PairIntegrals:
    """Integrates functions of the better pair. Making one is collective, and so is every method.

    Attributes:
        higher_order: Has the pair.
        fields: The law and K.
        flux: σ at the vertices of each local simplex.
        nodal: ζ by simplex and node, without the boundary extension. v is the law's flux for ζ with it.
        extension: That extension.
        squared_norm: An upper limit of ‖Σ‖², in the law's norm.
        gaps: 2 D(σ, v) on each owned simplex.
        is_integrated: Whether quadrature has found those.
    """

    def __init__(self, higher_order: HigherOrder) -> None:
        mesh = higher_order.operators.mesh
        data = higher_order.operators.data
        pair = higher_order.primal
        self.higher_order = higher_order
        self.fields = LawFields(mesh.submesh, data)
        self.flux = higher_order.curls.at_vertices(pair.flux.outflows, pair.flux.stream)
        self.nodal = pair.gradient.potential[higher_order.potentials.unknowns]
        self.extension = DirichletExtension(data.potential_submesh, data)
        self._law_flux = flux_of_potential(self.fields, self.extension, self.nodal)
        self.squared_norm = self.squared_size(self.flux, pair.flux.drives)
        rounding = SQUARED_ROUNDING * self.squared_norm
        gaps = self.integrate(distance_from(self.fields, self.flux), _GAP_TOLERANCE, rounding)
        self.gaps = (gaps.values + gaps.errors)[:, 0]
        self.is_integrated = not gaps.failed

    def integrate(
        self, density: Density, tolerance: float | Sequence[float], floor: float | Sequence[float]
    ) -> Integrals:
        """A function of v over each owned simplex, to a relative tolerance or to an error below the floor."""
        return integrate_density(
            self.fields, self._law_flux, self.extension.programs, floor, density, tolerance=tolerance, deepest=_DEEPEST
        )

    def squared_size(self, flux: FloatArray, drives: Drives) -> float:
        """Of a flux at the vertices and its exchange fluxes, with the law's k at σ. It is the scale of rounding."""
        fields = self.fields
        count = self.fields.submesh.owned_count
        stiffness = fields.law.coefficients(fields.greatest_speeds(self.flux))[0]
        squares = fields.submesh.volumes[:count] * stiffness * fields.greatest_speeds(flux) ** 2
        return total(fields.submesh.comm, squares + exchange_energies(fields.data.exchanges, drives, count))


@dataclass(frozen=True, eq=False)
class LawResidual:
    """A residual r, and its E. Collective throughout.

    Attributes:
        integrals: Of the pair at whose potential r is tested.
        terms: The fluxes that carry r.
        energy: E, for those in the cells.
    """

    integrals: PairIntegrals
    terms: ExchangeResidual
    energy: ResidualEnergy

    @property
    def unproven_reasons(self) -> tuple[str, ...]:
        """Why E is not proven, if so."""
        return self.energy.unproven_reasons + self.terms.unproven_reasons

    def by_simplex(self, factor: float) -> FloatArray:
        """E of r times a positive factor, on each owned simplex."""
        energy = self.energy.scaled(factor)
        in_cells = energy.by_simplex(
            self.integrals.gaps,
            lambda density, tolerance: self.integrals.integrate(density, tolerance, energy.rounding),
        )
        return in_cells + (factor * self.terms.exchanged) ** 2


def law_residual(integrals: PairIntegrals, operators: Operators, drives: Drives, squared_size: float) -> LawResidual:
    """Of a flux with these drives that balances the operators' data in every cell and face. Collective."""
    if operators.data.exchanges:
        terms = exchange_residual(operators, drives)
    else:
        implicit = operators.oscillation()
        terms = ExchangeResidual(residual_flux(operators), implicit, np.zeros(len(implicit)))
    rounding = SQUARED_ROUNDING * squared_size
    energy = ResidualEnergy(integrals.fields, integrals.flux, terms.carrier, terms.implicit, rounding)
    return LawResidual(integrals, terms, energy)


@dataclass(frozen=True, eq=False)
class PairDistance:
    """S.

    Attributes:
        square: S².
        shares: Of each owned simplex in it. They add up to 1, unless S is zero.
        unproven_reasons: Why it is not proven, if so.
    """

    square: float
    shares: FloatArray
    unproven_reasons: tuple[str, ...]


def pair_distance(integrals: PairIntegrals) -> PairDistance:
    """Collective."""
    operators = integrals.higher_order.operators
    pair = integrals.higher_order.primal
    comm = operators.mesh.comm
    residual = law_residual(integrals, operators, pair.flux.drives, integrals.squared_norm)
    gaps = integrals.gaps + mismatch_of_exchanges(
        operators, pair.flux.drives, integrals.nodal, reference=pair.reference
    )
    # Where drains must take what is unresolved, the balanced flux lies near Σ. Both its gap and its distance count.
    shift = residual.terms.shift
    eta = (1 + residual.terms.slack) * math.sqrt(total(comm, gaps) + SQUARED_ROUNDING * integrals.squared_norm) + shift

    # R is E(r)'s root if E is quadratic. Where it is not, a second θ is taken from what the first one gave.
    norm = math.sqrt(total(comm, residual.by_simplex(1.0)))
    candidates = []
    for _ in range(2):
        theta = max(norm / (norm + math.hypot(eta, norm) or 1.0), _LEAST_THETA)
        energies = theta * residual.by_simplex(1 / theta)
        energy = total(comm, energies)
        candidates.append(((eta**2 + energy) / (1 - theta), gaps + energies))
        norm = math.sqrt(theta * energy)
    square, parts = min(candidates, key=lambda candidate: candidate[0])
    return PairDistance((math.sqrt(square) + shift) ** 2, as_shares(operators, parts), residual.unproven_reasons)


def as_shares(operators: Operators, values: FloatArray) -> FloatArray:
    """Values by owned simplex, scaled to add up to 1 over the mesh unless all are zero. Collective."""
    return values / (total(operators.mesh.comm, values) or 1.0)
