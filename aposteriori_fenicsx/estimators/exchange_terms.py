"""The terms of the bound for a problem with exchanges.

With U = (u, s) and ‖U‖² = ∫ K⁻¹u·u + ∫ s²/c, the identity ‖U - U_h‖² = N² + R² holds as it does without them:

    N² = the least ‖u_h + K∇ζ‖² + ∫ (s_h - c (Dζ - p_out))²/c,
    R  = the dual norm of the residual of f - div u_h - s_h, for ‖K∇φ‖² + ∫ c (Dφ)².

For a one-sided leak its duality gap takes the place of the mismatch, the test norm leaves the leak out, and the
identity becomes an upper bound.
"""

import math
import time
from collections.abc import Sequence

import numpy as np

from ..elements.lifting import check_cell_sizes
from ..kernels.types import FloatArray
from ..parallel.exchange import total
from ..problems.exchanges import Drives
from ..problems.moments import quadratic_nodes
from ..reconstruction.curls import CurlSpace
from ..reconstruction.exchange_fluxes import correction_for, defects_of, energies_of
from ..reconstruction.flat_simplices import relax_flat_simplices
from ..reconstruction.one_sided import exchange_mismatch
from ..reconstruction.operators import Operators
from ..reconstruction.point_values import DiscreteSolution, point_values
from .exchange_residual import exchange_residual
from .nonconformity import Nonconformity, Reconstructions, polygonal, polygonal_scheme
from .terms import NEGLIGIBLE_IMBALANCE, WORTH_SHORTENING, BoundTerms

NOT_DRAINED = (
    "A piece of the domain has only one-sided leaks, and these fluxes leave them dry or ask more of them than they can "
    "give, so no balanced flux lies near them."
)


def terms_with_exchanges(reconstructions: Reconstructions, methods: Sequence[str]) -> BoundTerms:
    """As `linear_terms`. Collective."""
    operators = reconstructions.operators
    mesh = reconstructions.operators.mesh

    def by_cell(squares: FloatArray) -> FloatArray:
        return np.sqrt(mesh.cell_sums(squares)[: mesh.owned_count])

    started = time.perf_counter()
    check_cell_sizes(mesh)
    operators.prepare(polygonal=any(method.startswith("polygonal") for method in methods))
    matrix_seconds = time.perf_counter() - started

    started = time.perf_counter()
    flux = reconstructions.exchange_flux
    sizes = np.sqrt(energies_of(operators, flux.admissible))
    mismatches = {}
    extensions = {}
    proven = {}
    seconds = {}
    for method in methods:
        started_method = time.perf_counter()
        bulk, nodal = _with_potential(reconstructions, method)
        exchanged = mismatch_of_exchanges(operators, flux.admissible.drives, nodal, is_linear="polygonal" in method)
        mismatches[method] = np.hypot(np.sqrt(bulk.squares), by_cell(exchanged))
        on_simplices = np.zeros(mesh.submesh.owned_count)
        if bulk.extension is not None:
            on_simplices[operators.extension().simplices] = bulk.extension
        extensions[method], proven[method] = by_cell(on_simplices**2), bulk.proven
        seconds[method] = time.perf_counter() - started_method

    least = min(math.sqrt(total(mesh.comm, norms**2)) for norms in mismatches.values())
    negligible = max(NEGLIGIBLE_IMBALANCE[0] * math.sqrt(total(mesh.comm, sizes**2)), NEGLIGIBLE_IMBALANCE[1] * least)
    correction, energies = correction_for(operators, defects_of(operators, flux.admissible), negligible)
    balanced = flux.admissible + correction
    residual = exchange_residual(operators, balanced.drives)
    data = dict.fromkeys(methods, residual.by_cell(mesh))
    if "sharp" in methods and residual.carrier.is_worth_shortening(WORTH_SHORTENING * least**2):
        shorter = residual.shortened(CurlSpace(reconstructions.space)).by_cell(mesh)
        data["sharp"] = min(shorter, data["sharp"], key=lambda norms: total(mesh.comm, norms**2))

    shared = time.perf_counter() - started - sum(seconds.values())
    return BoundTerms(
        sizes=sizes,
        permeability_error=operators.permeability_error() * sizes,
        mismatches={method: (1 + residual.slack) * norms for method, norms in mismatches.items()},
        extensions=extensions,
        proven=proven,
        residuals={method: norms + np.sqrt(energies) for method, norms in data.items()},
        imbalance=np.sqrt(energies),
        balancing=correction.face_flux,
        matrix_seconds=matrix_seconds,
        seconds={method: own + shared for method, own in seconds.items()},
        unproven_reasons=(NOT_DRAINED,) if flux.moved == math.inf else residual.unproven_reasons,
        shift=residual.shift + (0.0 if flux.moved == math.inf else flux.moved),
        balancing_drives=correction.drives,
    )


def mismatch_of_exchanges(
    operators: Operators, drives: Drives, nodal: FloatArray, is_linear: bool = False, reference: float = 0.0
) -> FloatArray:
    """The exchanges' part of N² on each owned simplex, for ζ by simplex and node. Collective.

    It allows for what `ExtensionIntegrals` add to ζ, which are those of a P1 potential if it `is_linear`, and for what
    the quadratics miss of the outer pressures.
    """
    squares = np.zeros(operators.mesh.submesh.owned_count)
    for exchange in operators.data.exchanges:
        drive = drives.get(exchange.subject, 0 * exchange.outer)
        norms = exchange_mismatch(exchange, drive, nodal, reference) + exchange.added_mismatch
        squares += exchange.by_simplex((norms + operators.extension().on_sites(exchange, is_linear)) ** 2)
    return squares


def linear_potential(reconstructions: Reconstructions, stiffness: FloatArray | None = None) -> FloatArray:
    """The P1 potential of the polygonal estimate, by simplex and P2 node. Collective.

    The polytopes' matrices know one flux a face and one value a vertex. With an exchange on inner faces there may be
    two, so the same weighted means are then taken simplex by simplex.
    """
    operators = reconstructions.operators
    solution = reconstructions.solution
    space = reconstructions.space
    if operators.data.has_inner_exchanges:
        values = space.averaged(reconstructions.driving_flux(stiffness), space.dirichlet_values)
        relax_flat_simplices(operators, values[: len(space.submesh.points)], solution.face_flux, stiffness)
        values = space.across_layers(values, reconstructions.exchange_flux.admissible.drives)
    else:
        discrete = DiscreteSolution(operators, solution.face_flux, solution.head, solution.conductance, stiffness)
        values = space.submesh.vertex_layout.update(point_values(discrete, reconstructions.rule))
    return values[space.submesh.simplices] @ quadratic_nodes(operators.mesh.dimension).T


def _with_potential(reconstructions: Reconstructions, method: str) -> tuple[Nonconformity, FloatArray]:
    """A method's ‖u_h + K∇ζ‖², and its ζ by simplex and node."""
    operators = reconstructions.operators
    space = reconstructions.space
    outflows = reconstructions.flux.outflows
    mesh = operators.mesh
    extension = operators.extension()

    def by_cell(squares: FloatArray) -> FloatArray:
        return mesh.cell_sums(squares)[: mesh.owned_count]

    if method == "sharp":
        squares = space.extended_mismatch(outflows, reconstructions.potential, extension)
        return Nonconformity(by_cell(squares), None), reconstructions.potential[space.unknowns]
    if method == "triangular":
        averaged = space.averaged(reconstructions.flux, space.dirichlet_values)
        averaged = space.across_layers(averaged, reconstructions.exchange_flux.admissible.drives)
        return Nonconformity(by_cell(space.mismatch(outflows, averaged)), extension.quadratic), averaged[space.unknowns]

    nodal = linear_potential(reconstructions)

    def by_simplices(_: Reconstructions) -> Nonconformity:
        potential = np.zeros(len(space.dirichlet_values))
        potential[space.unknowns] = nodal
        return Nonconformity(by_cell(space.mismatch(outflows, potential)), extension.linear)

    with_a_mfe = by_simplices if operators.data.has_inner_exchanges else polygonal
    if method == "polygonal":
        return with_a_mfe(reconstructions), nodal
    return polygonal_scheme(reconstructions, with_a_mfe), nodal
