"""The terms of the bound under a nonlinear law.

The error is √(2D), with D(σ, u) = ∫ Ψ(σ) - Ψ(u) - Ψ′(u)·(σ - u). For any ζ with the trace g, let v be the flux that the
law gives for ∇ζ, and let τ be a flux that carries σ's residual. Then

    D(σ, u) = D(σ, v) + ∫ τ·∇(ζ - p) - D(u, v),

where D(σ, v) is the duality gap. `residual_energy` bounds twice the last two terms, whatever u is.
"""

import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..errors import InputError
from ..kernels.types import FloatArray
from ..mesh.submesh import EDGE_VERTICES
from ..parallel.exchange import total
from ..problems.formulas.program import Program
from ..problems.quadrature import Integrals, Pieces, corners_of, integrate
from ..reconstruction.dirichlet_extension import DirichletExtension
from ..reconstruction.equilibration import equilibrate
from ..reconstruction.flux import LiftedFlux, evaluate_affine, vertex_fluxes
from ..reconstruction.law_fields import LawFields
from ..reconstruction.law_potential import minimise_gap
from ..reconstruction.point_values import DiscreteSolution, point_values
from .components import TangentNorm
from .nonconformity import Reconstructions
from .residual import residual_flux
from .residual_energy import Density, ResidualEnergy
from .terms import BoundTerms

type _Flux = Callable[[Pieces, FloatArray], tuple[FloatArray, FloatArray]]

_ROUGH = "The duality gap could not be integrated on this mesh."


def gap_terms(reconstructions: Reconstructions, methods: Sequence[str]) -> BoundTerms:
    """As `linear_terms`. Each method gives a potential, and its gap is integrated adaptively. Collective."""
    if "polygonal-scheme" in methods:
        raise InputError("polygonal-scheme rests on a quadratic energy, so it is for Darcy's law; use polygonal")
    operators, mesh, solution = reconstructions.operators, reconstructions.operators.mesh, reconstructions.solution
    fields = LawFields(mesh.submesh, operators.data)

    def by_cell(squares: FloatArray) -> FloatArray:
        return np.sqrt(mesh.cell_sums(squares)[: mesh.owned_count])

    started = time.perf_counter()
    operators.prepare(polygonal="polygonal" in methods)
    matrix_seconds = time.perf_counter() - started

    started, norm = time.perf_counter(), TangentNorm(operators, solution.face_flux)
    flux = vertex_fluxes(mesh.submesh, reconstructions.flux.outflows)
    distance = _distance_from(fields, flux)
    sizes = _integrate(fields, lambda pieces, _: (0 * pieces.points, 0 * pieces.points[0]), [], 0.0, distance).values[
        :, 0
    ]
    floor = 1e-22 * total(mesh.comm, sizes)
    correction = equilibrate(operators, solution.face_flux, 1e-9 * operators.norm(solution.face_flux))
    balancing = correction.flux
    energy = ResidualEnergy(fields, flux, residual_flux(operators, balancing), operators.oscillation(), floor)
    unproven_reasons, shared = energy.unproven_reasons, time.perf_counter() - started

    gaps, residuals, seconds, extension = {}, {}, {}, DirichletExtension(mesh.submesh, operators.data)
    for method in methods:
        started = time.perf_counter()
        law_flux = _law_flux(
            fields, extension, _potential(reconstructions, fields, norm, method)[reconstructions.space.unknowns]
        )
        integral = partial(_integrate, fields, law_flux, extension.programs, floor, deepest=36)
        found = integral(distance)
        gaps[method], unproven_reasons = (
            (found.values + found.errors)[:, 0],
            (_ROUGH,) if found.failed else unproven_reasons,
        )
        residuals[method] = by_cell(energy.by_simplex(gaps[method], integral))
        seconds[method] = shared + time.perf_counter() - started
    return BoundTerms(
        sizes=by_cell(sizes),
        permeability_error=np.zeros(mesh.owned_count),
        mismatches={method: by_cell(gap) for method, gap in gaps.items()},
        extensions=dict.fromkeys(gaps, np.zeros(mesh.owned_count)),
        proven=dict.fromkeys(gaps, True),
        residuals=residuals,
        imbalance=np.sqrt(norm.squares(balancing)),
        balancing=balancing,
        matrix_seconds=matrix_seconds,
        seconds=seconds,
        unproven_reasons=unproven_reasons,
    )


def squared_distance(reconstructions: Reconstructions, flux_norm: float) -> Integrals:
    """2 D(σ, u) on each owned simplex, where the exact pressure is known. Collective."""
    fields = LawFields(reconstructions.operators.mesh.submesh, reconstructions.operators.data)
    exact, flux = Program(fields.data.exact_flux or []), vertex_fluxes(fields.submesh, reconstructions.flux.outflows)

    def exact_flux(pieces: Pieces, tensors: FloatArray) -> tuple[FloatArray, FloatArray]:
        values = pieces.evaluate(exact, pieces.parents)
        return values, fields.speeds(tensors, values)

    return _integrate(fields, exact_flux, [exact], (1e-11 * flux_norm) ** 2, _distance_from(fields, flux))


def _potential(reconstructions: Reconstructions, fields: LawFields, norm: TangentNorm, method: str) -> FloatArray:
    """In P2. The post-processing is that of Darcy's law, for the flux times the k of its cell."""
    operators, mesh, space, k = (
        reconstructions.operators,
        reconstructions.operators.mesh,
        reconstructions.space,
        norm.stiffnesses[0],
    )
    if method == "polygonal":
        solution = reconstructions.solution
        given = DiscreteSolution(operators, solution.face_flux, solution.pressure, solution.conductance, stiffness=k)
        linear = point_values(given, reconstructions.rule)
        potential = np.resize(linear, len(space.dirichlet_values))
        ends = mesh.submesh.simplices[:, EDGE_VERTICES[mesh.dimension]]
        potential[space.unknowns[:, mesh.dimension + 1 :]] = linear[ends].mean(axis=2)
        return np.where(np.isnan(space.dirichlet_values), potential, space.dirichlet_values)
    k, pressure = k[mesh.simplex_cells], reconstructions.solution.pressure[mesh.simplex_cells]
    drive = LiftedFlux(
        k[:, None] * reconstructions.flux.outflows, pressure + k * (reconstructions.flux.pressure - pressure)
    )
    averaged = space.averaged(drive, space.dirichlet_values)
    return averaged if method == "triangular" else minimise_gap(fields, space, reconstructions.flux.outflows, averaged)


def _law_flux(fields: LawFields, extension: DirichletExtension, nodal: FloatArray) -> _Flux:
    """v, for the potential with these nodal values plus the boundary extension."""
    gradients, extended = fields.vertex_gradients(nodal), np.zeros(len(nodal), bool)
    extended[extension.simplices] = True

    def law_flux(pieces: Pieces, tensors: FloatArray) -> tuple[FloatArray, FloatArray]:
        gradient = evaluate_affine(gradients[:, :, pieces.parents], pieces.barycentric)
        if len(on := np.flatnonzero(extended[pieces.parents])):
            gradient[:, :, on] += extension.gradients(pieces.take(on), pieces.parents[on])[0]
        return fields.flux_of(tensors, gradient)

    return law_flux


def _distance_from(fields: LawFields, flux: FloatArray) -> Density:
    """The density of 2 D(σ, v), for σ given at the vertices."""
    return lambda pieces, tensors, v, speed: fields.distance(
        tensors, evaluate_affine(flux[:, :, pieces.parents], pieces.barycentric), v, speed
    )


def _integrate(
    fields: LawFields,
    other: _Flux,
    programs: Sequence[Program],
    floor: float,
    density: Density,
    tolerance: float = 3e-5,
    deepest: int = 120,
) -> Integrals:
    """A density over each owned simplex. `other` gives it a flux v and its speed, by evaluating the `programs`."""
    submesh, programs, subject = fields.submesh, [fields.tensors, *programs], "the flow law"

    def integrand(pieces: Pieces) -> FloatArray:
        tensors = pieces.evaluate(fields.tensors, pieces.parents)
        return density(pieces, tensors, *other(pieces, tensors))[None]

    corners, volumes = corners_of(submesh.points, submesh.simplices), submesh.volumes[: submesh.owned_count]
    return integrate(
        submesh.comm,
        corners,
        volumes,
        integrand,
        [tolerance],
        programs=programs,
        subject=subject,
        floors=floor,
        deepest=deepest,
    )
