"""A guaranteed lower bound of the error, which the paper does not have.

In ‖u - u_h‖² = N² + R² (Section 4.6), both the nonconformity N and the residual's dual norm R are suprema. So any test
function bounds them from below:

    N ≥ |(K⁻¹u_h + ∇ζ, w)| / ‖w‖                   if div w = 0, and w·n = 0 on the Neumann boundary,
    R ≥ |(f, φ) - <g_N, φ> + (u_h, ∇φ)| / ‖K∇φ‖    if φ = 0 on the Dirichlet boundary,

whichever ζ with the Dirichlet data g is taken.

With exchanges, w has an exchange flux too. That varies within cells, so w has a small residual R_w. With Z the flux of
ζ, the error's product with w then differs from that of U_h - Z by at most R_w ‖U - Z‖. The flux of φ is no longer
orthogonal to w, so the error is tested with a sum of the two.
"""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.types import FloatArray
from ..parallel.exchange import total
from ..problems.adjoint import without_data
from ..problems.exchanges import exchange_energies
from ..problems.loads import unresolved_loads
from ..reconstruction.best_pair import HigherOrder
from ..reconstruction.curls import VectorField
from ..reconstruction.exchange_fluxes import DiscreteFlux
from ..reconstruction.flux import lift_flux
from ..schemes.leak_drives import line_flows
from .brackets import PairResidual, pair_mismatch
from .exchange_residual import exchange_residual
from .nonconformity import Reconstructions
from .terms import BoundTerms

# The rounding of a flux's balance, as a share of its norm.
_BALANCE_ROUNDING = 1e-12
# CG on φ stops when further steps promise less than this share. Any φ gives a bound.
_STOPPING_GAIN = 1e-3


class _Test(NamedTuple):
    """A field of norm 1, and a lower limit of its product with U_h - U; or any field, and 0."""

    direction: VectorField
    quotient: float


def _normalised(field: VectorField, norm: float, product: float, unknown: float) -> _Test:
    """From a field's norm, and its product with U_h - U as far as that is known."""
    if abs(product) <= unknown or not norm:
        return _Test(field, 0.0)
    return _Test(math.copysign(1 / norm, product) * field, (abs(product) - unknown) / norm)


def lower_bound(
    reconstructions: Reconstructions, higher_order: HigherOrder, terms: BoundTerms, residual: PairResidual
) -> float:
    """A lower bound of the error. `residual` is that of `higher_order.primal`. Collective."""
    data = reconstructions.operators.data
    if not residual.is_proven:
        return 0.0
    if data.has_one_sided_leak:
        return _by_triangle(reconstructions, higher_order, residual) - terms.shift
    of_residual = _residual(reconstructions, higher_order)
    if not data.exchanges:
        balanced = reconstructions.solution.face_flux + terms.balancing
        return math.hypot(_nonconformity(reconstructions, higher_order, balanced).quotient, of_residual.quotient)

    of_flux = _nonconformity_with_exchanges(reconstructions, higher_order, terms, residual)
    if not (of_flux.quotient and of_residual.quotient):
        return max(of_flux.quotient, of_residual.quotient)
    test = of_flux.quotient * of_flux.direction + of_residual.quotient * of_residual.direction
    return (of_flux.quotient**2 + of_residual.quotient**2) / higher_order.curls.norm(test)


def _nonconformity(reconstructions: Reconstructions, higher_order: HigherOrder, balanced: FloatArray) -> _Test:
    """The test field for N: w is the lifting of the `balanced` face fluxes less the best flux of higher order.

    A curl alone cannot flow around a hole or between two Dirichlet boundaries. The difference of two fluxes can.
    """
    operators = reconstructions.operators
    curls = higher_order.curls
    best = higher_order.primal
    difference = balanced - best.face_flux
    none = np.zeros(operators.mesh.local_count)
    difference[operators.cell_data.is_neumann] = 0.0
    # The difference is small, so it is balanced again, to its own rounding.
    difference += operators.forest().carry(none, difference, np.arange(0), np.empty(0))
    w = curls.field(lift_flux(operators, difference, none).outflows) - (best.flux - curls.field(best.flux.outflows))
    return _quotient(reconstructions, higher_order, w, 0.0)


def _nonconformity_with_exchanges(
    reconstructions: Reconstructions, higher_order: HigherOrder, terms: BoundTerms, residual: PairResidual
) -> _Test:
    """As `_nonconformity`."""
    operators = reconstructions.operators
    curls = higher_order.curls
    best = higher_order.primal
    mesh = operators.mesh
    data = operators.data

    def norm(norms: FloatArray) -> float:
        return math.sqrt(total(mesh.comm, norms**2))

    balanced = reconstructions.exchange_flux.admissible + DiscreteFlux(terms.balancing, terms.balancing_drives)
    lifted = lift_flux(
        operators, balanced.face_flux, np.zeros(mesh.local_count), line_flows(mesh, data, balanced.drives)
    )
    w = curls.field(lifted.outflows, drives=balanced.drives) - best.flux
    unbalanced = exchange_residual(operators.for_data(without_data(data)), w.drives, is_carried=best.carries_variation)
    if best.carries_variation:
        w += higher_order.carrier(operators, balanced.drives)
    if unbalanced.unproven_reasons:
        return _Test(w, 0.0)
    residual_of_w = norm(unbalanced.by_cell(mesh)) + _BALANCE_ROUNDING * norm(terms.sizes)
    best_mismatch = norm(np.sqrt(pair_mismatch(higher_order, best)) + higher_order.unknown_norms)
    potential_error = best_mismatch + norm(residual.norms)
    return _quotient(reconstructions, higher_order, w, residual_of_w * potential_error)


def _own_flux(reconstructions: Reconstructions, higher_order: HigherOrder) -> VectorField:
    drives = reconstructions.exchange_flux.admissible.drives
    return higher_order.curls.field(reconstructions.flux.outflows, drives=drives)


def _quotient(reconstructions: Reconstructions, higher_order: HigherOrder, w: VectorField, allowance: float) -> _Test:
    """|(u_h + K∇ζ, w)|/‖w‖ for the better ζ, after taking off the allowance and all that is unknown of the product."""
    operators = reconstructions.operators
    curls = higher_order.curls
    flux = _own_flux(reconstructions, higher_order)
    mismatch = flux + higher_order.primal.gradient
    unknown = higher_order.extension_product(w) + higher_order.unresolved_product(mismatch, w)
    if (overestimate := operators.data.permeability.overestimate) is not None:
        unknown += overestimate[: len(unknown)] * np.sqrt(curls.energies(flux) * curls.energies(w))
    return _normalised(w, curls.norm(w), curls.product(mismatch, w), total(operators.mesh.comm, unknown) + allowance)


def _by_triangle(reconstructions: Reconstructions, higher_order: HigherOrder, residual: PairResidual) -> float:
    """With one-sided leaks: the distance from the better flux, less the bound of that flux's own error."""
    operators = reconstructions.operators
    curls = higher_order.curls
    best = higher_order.primal
    comm = operators.mesh.comm
    difference = _own_flux(reconstructions, higher_order) - best.flux
    squares = curls.energies(difference)
    if (overestimate := operators.data.permeability.overestimate) is not None:
        squares *= 1 - overestimate[: len(squares)]
    squares -= higher_order.unresolved_product(difference, difference)
    gap = (1 + residual.slack) * np.sqrt(pair_mismatch(higher_order, best)) + higher_order.unknown_norms
    own_error = math.sqrt(total(comm, gap**2) + total(comm, residual.norms**2)) + residual.shift
    return math.sqrt(max(total(comm, squares), 0.0)) - own_error


def _residual(reconstructions: Reconstructions, higher_order: HigherOrder) -> _Test:
    """The test field for R: φ comes from CG on the P2 problem with the residual as its load."""
    space = reconstructions.space
    outflows = reconstructions.flux.outflows
    comm = space.layout.comm
    drives = reconstructions.exchange_flux.admissible.drives
    residual = higher_order.loads(reconstructions.operators) + space.slopes(outflows, np.zeros(len(space.fixed)))
    residual = np.where(space.fixed, 0.0, residual - space.exchange_loads(space.exchanges, drives))
    phi = space.step(residual, _STOPPING_GAIN, 0.0)[0]

    nodal = phi[space.unknowns]
    of_phi = {exchange.subject: exchange.difference(nodal) for exchange in space.exchanges}
    energies = space.mismatch(0 * outflows, phi)
    energy = total(comm, energies + exchange_energies(space.exchanges, of_phi, len(energies)))
    unknown = unresolved_loads(space.submesh, space.data, nodal)
    for exchange in space.exchanges:
        peaks = exchange.peaks(drives[exchange.subject]) * exchange.peaks(of_phi[exchange.subject])
        unknown += exchange.by_simplex(exchange.conductance.unresolved * peaks)
    gradient = higher_order.curls.field(potential=phi, drives={subject: -drive for subject, drive in of_phi.items()})
    product = total(comm, (residual * phi)[space.layout.owned])
    return _normalised(gradient, math.sqrt(energy), product, total(comm, unknown))
