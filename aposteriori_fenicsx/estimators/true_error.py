"""The true error, where the exact pressure is known."""

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray, IntArray
from ..mesh.submesh import Submesh
from ..problems.data import Data
from ..problems.exchanges import Exchange
from ..problems.formulas.expression import Expression
from ..problems.formulas.program import Program
from ..problems.moments import quadratic_basis, quadratic_nodes
from ..problems.permeability import inverse_of
from ..problems.quadrature import Accuracy, Enclosed, Integrals, Pieces, corners_of, integrate, integrate_enclosed
from ..reconstruction.flux import affine_form
from .nonconformity import Reconstructions

# An error below this share of the flux's norm is rounding, and need not be integrated closely.
_NEGLIGIBLE = 1e-11
# The relative tolerance of the squared error's quadrature.
_TOLERANCE = 1e-5
# A limit at a barrier is taken this share of the way from it to the simplex's centroid.
_INWARD = 1e-10


def squared_error(reconstructions: Reconstructions, flux_norm: float) -> Integrals:
    """‖u - u_h‖² on each owned simplex, by adaptive quadrature, which follows a singularity down. Collective."""
    operators = reconstructions.operators
    return squared_error_of_flux(operators.mesh.submesh, operators.data, reconstructions.flux.outflows, flux_norm)


def squared_error_of_flux(submesh: Submesh, data: Data, outflows: FloatArray, flux_norm: float) -> Integrals:
    """As `squared_error`, for the RT0 flux with these outflows."""
    assert data.exact_flux is not None
    d = submesh.dimension
    inverse = inverse_of(data.permeability.expressions)
    # The program gives u, and then the lower triangle of K⁻¹ with the entries off the diagonal doubled.
    pairs = [(i, j) for i in range(d) for j in range(i + 1) if not inverse[i][j].equals(0)]
    program = Program([*data.exact_flux, *(inverse[i][j] * (1 if i == j else 2) for i, j in pairs)])
    means, slopes = affine_form(submesh, outflows)

    def integrand(pieces: Pieces) -> FloatArray:
        rows = pieces.parents
        values = pieces.evaluate(program, rows)
        arms = pieces.points - submesh.centroids[rows].T[:, None]
        error = values[:d] - means[rows].T[:, None] - slopes[rows] * arms
        terms = [weight * error[i] * error[j] for weight, (i, j) in zip(values[d:], pairs, strict=True)]
        return np.add.reduce(terms)[None]

    corners = corners_of(submesh.points, submesh.simplices)
    volumes = submesh.volumes[: submesh.owned_count]
    floor = (_NEGLIGIBLE * flux_norm) ** 2
    return integrate(
        submesh.comm,
        corners,
        volumes,
        integrand,
        [_TOLERANCE],
        programs=[program],
        subject="the exact flux",
        floors=floor,
    )


def squared_exchange_error(reconstructions: Reconstructions, flux_norm: float) -> FloatArray:
    """∫ (s - s_h)²/c on each owned simplex. Collective."""
    data = reconstructions.operators.data
    drives = reconstructions.exchange_flux.admissible.drives
    squares = np.zeros(reconstructions.operators.mesh.submesh.owned_count)
    for exchange in data.exchanges:
        assert data.exact is not None
        by_site = squared_error_of_exchange(exchange, drives[exchange.subject], data.exact, flux_norm)
        squares += sum_by(exchange.sites.simplices[: len(by_site)], by_site, len(squares))
    return squares


def squared_error_of_exchange(exchange: Exchange, drive: FloatArray, head: Expression, flux_norm: float) -> FloatArray:
    """∫ (s - s_h)²/c on each owned site, for the true head. Collective."""
    submesh = exchange.sites.submesh
    sites = exchange.sites.take(exchange.sites.simplices < submesh.owned_count)
    conductance = Program(exchange.formulas[:1])
    pressures = Program(exchange.formulas[1:])
    exact = Program([head])

    def seen_from(simplices: IntArray, points: FloatArray) -> FloatArray:
        """The head's limit from within these simplices, since it jumps at a barrier."""
        return exact(points + _INWARD * (submesh.centroids[simplices].T[:, None] - points), simplices)[0]

    def integrand(pieces: Pieces) -> FloatArray:
        simplices = sites.simplices[pieces.parents]
        outer, *least = pressures(pieces.points, simplices)
        difference = exact(pieces.points, simplices)[0]
        if exchange.twins is not None:
            difference = difference - exact(pieces.points, exchange.twins.simplices[pieces.parents])[0]
        if exchange.kind == "barrier":
            facing = exchange.facing_places[pieces.parents, 0] // len(quadratic_nodes(submesh.dimension))
            difference = seen_from(simplices, pieces.points) - seen_from(facing, pieces.points)
        true_drive = (np.maximum(difference, *least) if least else difference) - outer
        own = (drive[pieces.parents].T[:, None] * quadratic_basis(pieces.barycentric)).sum(axis=0)
        return pieces.evaluate(conductance, simplices) * (true_drive - own) ** 2

    found, _ = integrate_enclosed(
        submesh.comm,
        corners_of(submesh.points, sites.vertices),
        sites.measures,
        integrand,
        [_TOLERANCE],
        enclosed=Enclosed(conductance, sites.simplices, Accuracy(tolerance=_TOLERANCE, budget=10_000), degree=6),
        subject="the exact pressure",
        floors=(_NEGLIGIBLE * flux_norm) ** 2,
    )
    return found.values[:, 0]
