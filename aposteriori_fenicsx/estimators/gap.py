"""The terms of the bound under a nonlinear law, by the duality gap.

This bound takes the place of the sum η_sp + η_lin + η_alg + η_rem in the paper's Section 6.7, whose η_sp does not
vanish at the exact solution. docs/nonlinear.md has the proof, and `components` has the split by cause.

Let u be the exact flux, p the exact pressure, σ the reconstructed flux u_h, and Ψ the law's convex energy, for which
Ψ′(u) = -∇p. The error is √(2D), which under Darcy's law is the energy norm of u - σ, with the Bregman distance

    D(σ, u) = ∫ Ψ(σ) - Ψ(u) - Ψ′(u)·(σ - u).

For any ζ with the Dirichlet data g, let v be the flux that the law gives for ∇ζ, and let τ be a flux that carries σ's
residual. Then

    D(σ, u) = D(σ, v) + ∫ τ·∇(ζ - p) - D(u, v),

where D(σ, v) is the duality gap. `residual_energy` bounds twice the last two terms, whatever u is.
"""

import time
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..errors import InputError
from ..kernels.types import FloatArray
from ..parallel.exchange import total
from ..problems.exchanges import exchange_energies
from ..problems.formulas.program import Program
from ..problems.quadrature import Integrals, Pieces
from ..reconstruction.dirichlet_extension import DirichletExtension
from ..reconstruction.equilibration import equilibrate
from ..reconstruction.exchange_fluxes import DiscreteFlux, correction_for, defects_of
from ..reconstruction.flux import vertex_fluxes
from ..reconstruction.law_fields import LawFields
from ..reconstruction.law_potential import Gap
from .components import TangentNorm
from .exchange_residual import ExchangeResidual, exchange_residual
from .exchange_terms import NOT_DRAINED, linear_potential, mismatch_of_exchanges
from .law_integrals import distance_from, flux_of_potential, integrate_density
from .nonconformity import Reconstructions
from .residual import residual_flux
from .residual_energy import ResidualEnergy
from .terms import BoundTerms

_NEGLIGIBLE_IMBALANCE = 1e-9
_ROUGH = "The duality gap could not be integrated on this mesh."


def gap_terms(reconstructions: Reconstructions, methods: Sequence[str]) -> BoundTerms:
    """As `linear_terms`. Each method gives a potential, and its gap is integrated adaptively. Collective."""
    if "polygonal-scheme" in methods:
        raise InputError("polygonal-scheme rests on a quadratic energy, so it is for Darcy's law; use polygonal")
    operators = reconstructions.operators
    mesh = reconstructions.operators.mesh
    solution = reconstructions.solution
    fields = LawFields(mesh.submesh, operators.data)

    def by_cell(squares: FloatArray) -> FloatArray:
        return np.sqrt(mesh.cell_sums(squares)[: mesh.owned_count])

    started = time.perf_counter()
    operators.prepare(polygonal="polygonal" in methods)
    matrix_seconds = time.perf_counter() - started

    started = time.perf_counter()
    norm = TangentNorm(operators, solution.face_flux)
    flux = vertex_fluxes(mesh.submesh, reconstructions.flux.outflows)
    distance = distance_from(fields, flux)
    sizes = integrate_density(
        fields, lambda pieces, _: (0 * pieces.points, 0 * pieces.points[0]), [], 0.0, distance
    ).values[:, 0]
    floor = 1e-22 * total(mesh.comm, sizes)
    own = reconstructions.exchange_flux
    sizes += exchange_energies(operators.data.exchanges, own.admissible.drives, len(sizes))
    correction, residual = _residual(reconstructions)
    exchanged = np.sqrt(exchange_energies(operators.data.exchanges, correction.drives, len(sizes))) + residual.exchanged
    energy = ResidualEnergy(fields, flux, residual.carrier, residual.implicit, floor)
    unproven_reasons = (NOT_DRAINED,) if own.moved == np.inf else energy.unproven_reasons + residual.unproven_reasons
    shared = time.perf_counter() - started

    gaps = {}
    residuals = {}
    seconds = {}
    extension = DirichletExtension(operators.data.potential_submesh, operators.data)
    for method in methods:
        started = time.perf_counter()
        nodal = _potential(reconstructions, fields, norm, method)
        integral = partial(
            integrate_density,
            fields,
            flux_of_potential(fields, extension, nodal),
            extension.programs,
            floor,
            deepest=36,
        )
        found = integral(distance)
        gap = (found.values + found.errors)[:, 0]
        if found.failed:
            unproven_reasons = (_ROUGH,)
        residuals[method] = by_cell(energy.by_simplex(gap, integral) + exchanged**2)
        gaps[method] = (1 + residual.slack) ** 2 * (
            gap + mismatch_of_exchanges(operators, own.admissible.drives, nodal)
        )
        seconds[method] = shared + time.perf_counter() - started
    return BoundTerms(
        sizes=by_cell(sizes),
        permeability_error=np.zeros(mesh.owned_count),
        mismatches={method: by_cell(gap) for method, gap in gaps.items()},
        extensions=dict.fromkeys(gaps, np.zeros(mesh.owned_count)),
        proven=dict.fromkeys(gaps, True),
        residuals=residuals,
        imbalance=np.hypot(np.sqrt(norm.squares(correction.face_flux)), by_cell(exchanged**2)),
        balancing=correction.face_flux,
        matrix_seconds=matrix_seconds,
        seconds=seconds,
        unproven_reasons=unproven_reasons,
        shift=residual.shift + (0.0 if own.moved == np.inf else own.moved),
        balancing_drives=correction.drives,
    )


def _residual(reconstructions: Reconstructions) -> tuple[DiscreteFlux, ExchangeResidual]:
    """What equilibrates the solution, and the flux τ that carries all of its residual."""
    operators = reconstructions.operators
    own = reconstructions.exchange_flux.admissible
    negligible = _NEGLIGIBLE_IMBALANCE * operators.norm(own.face_flux)
    if operators.data.exchanges:
        correction = correction_for(operators, defects_of(operators, own), negligible)[0]
        return correction, exchange_residual(operators, (own + correction).drives, added=correction)
    balancing = equilibrate(operators, own.face_flux, negligible).flux
    implicit = operators.oscillation()
    return DiscreteFlux(balancing, {}), ExchangeResidual(residual_flux(operators, balancing), implicit, 0 * implicit)


def squared_distance(reconstructions: Reconstructions, flux_norm: float) -> Integrals:
    """2 D(σ, u) on each owned simplex, where the exact pressure is known. Collective."""
    fields = LawFields(reconstructions.operators.mesh.submesh, reconstructions.operators.data)
    exact = Program(fields.data.exact_flux or [])
    flux = vertex_fluxes(fields.submesh, reconstructions.flux.outflows)

    def exact_flux(pieces: Pieces, tensors: FloatArray) -> tuple[FloatArray, FloatArray]:
        values = pieces.evaluate(exact, pieces.parents)
        return values, fields.speeds(tensors, values)

    return integrate_density(fields, exact_flux, [exact], (1e-11 * flux_norm) ** 2, distance_from(fields, flux))


def _potential(reconstructions: Reconstructions, fields: LawFields, norm: TangentNorm, method: str) -> FloatArray:
    """In P2, by simplex and node. The post-processing is that of Darcy's law, for the flux times the k of its cell."""
    space = reconstructions.space
    stiffness = norm.stiffnesses[0]
    if method == "polygonal":
        prescribed = space.dirichlet_values[space.unknowns]
        return np.where(np.isnan(prescribed), linear_potential(reconstructions, stiffness), prescribed)
    potential = space.averaged(reconstructions.driving_flux(stiffness), space.dirichlet_values)
    if method == "sharp":
        drives = reconstructions.exchange_flux.admissible.drives
        gap = Gap(fields, space, {own.subject: drives[own.subject] + own.outer for own in space.exchanges})
        potential = gap.minimise_in_potential(vertex_fluxes(space.submesh, reconstructions.flux.outflows), potential)
    return potential[space.unknowns]
