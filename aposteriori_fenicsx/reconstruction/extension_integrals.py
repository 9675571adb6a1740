"""The energy of the boundary extension w, and its products with fluxes and potentials."""

from dataclasses import dataclass

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray, IntArray
from ..mesh.submesh import Submesh
from ..parallel.exchange import total
from ..problems.data import Data
from ..problems.exchanges import Exchange
from ..problems.formulas.program import Program
from ..problems.moments import hat_gradients, quadratic_nodes, quadratic_slopes
from ..problems.quadrature import UNCONTROLLED, Pieces, corners_of, integrate
from .dirichlet_extension import DirichletExtension

# The relative tolerance of the quadrature of the extension's energies, whose estimated error is added to them.
_TOLERANCE = 1e-3
_TOO_SINGULAR = "The boundary pressure is too singular, or has a feature too narrow, for its energy to be integrated."


@dataclass(frozen=True, eq=False)
class ExtensionIntegrals:
    """Arrays have a row for each of `simplices`. Norms include the estimated error of their quadrature.

    Attributes:
        simplices: The owned ones on which w may not vanish.
        linear: ‖K∇w‖ for the interpolant of degree 1.
        quadratic: ‖K∇w‖ for the interpolant of degree 2, which is the w of the attributes below.
        flux_products: (u, ∇w) for unit outflows u.
        potential_products: (K∇φ, ∇w) for the quadratic basis φ.
        squares: ‖K∇w‖² of the part of w that those products are for.
        errors: That of the rest: what quadrature may have missed, or all of w where K jumps.
        sizes: Shape (2, local simplices): the L² norm of w for the two interpolants. Empty unless the problem has
            exchanges or probes.
        traces: Likewise: times the root of a side's area, it bounds the L² norm of w on that side.
        unproven_reasons: Why these are not proven, if so.
    """

    simplices: IntArray
    linear: FloatArray
    quadratic: FloatArray
    flux_products: FloatArray
    potential_products: FloatArray
    squares: FloatArray
    errors: FloatArray
    sizes: FloatArray
    traces: FloatArray
    unproven_reasons: tuple[str, ...] = ()

    def by_simplex(self, count: int) -> FloatArray:
        """`quadratic` on each of so many owned simplices."""
        return sum_by(self.simplices, self.quadratic, count)

    def on_sites(self, exchange: Exchange, is_linear: bool) -> FloatArray:
        """A bound of the energy norm of c Dw on each of an exchange's sites, for the P1 interpolant or the P2 one."""
        sites = exchange.sites
        row = 0 if is_linear else 1
        if sites.sides is None:
            below = 0.0 if exchange.twins is None else self.sizes[row, exchange.twins.simplices]
            return np.sqrt(exchange.conductance.greatest) * (self.sizes[row, sites.simplices] + below)
        traces = self.traces[row, sites.simplices]
        if exchange.kind == "barrier":
            traces = (
                traces + self.traces[row, exchange.facing_places[:, 0] // len(quadratic_nodes(sites.dimension + 1))]
            )
        return np.sqrt(exchange.conductance.greatest * sites.measures) * traces

    def extended(self, squares: FloatArray, outflows: FloatArray, potentials: FloatArray) -> FloatArray:
        """From ‖u + K∇ζ‖² on each owned simplex to ‖u + K∇(ζ + w)‖², given ζ at the nodes of `simplices`."""
        on = self.simplices
        extended = squares.copy()
        products = np.einsum("ni,ni->n", self.flux_products, outflows[on])
        products += np.einsum("ni,ni->n", self.potential_products, potentials - potentials[:, :1])
        # What quadrature may have missed of w is added as a function of its own.
        whole = squares[on] + 2 * products + self.squares
        extended[on] = (np.sqrt(np.abs(whole)) + np.sqrt(self.errors)) ** 2
        return extended


def integrate_extension(submesh: Submesh, data: Data) -> ExtensionIntegrals:
    """By adaptive quadrature. Collective."""
    extension = DirichletExtension(submesh, data)
    permeability = data.permeability
    d = submesh.dimension
    simplices = extension.simplices
    strongest = permeability.where_cut(permeability.strongest, permeability.expressions)
    tensor = Program([entry for row in strongest for entry in row])

    def integrand(pieces: Pieces) -> FloatArray:
        w, bubble, values = extension.gradients(pieces, simplices[pieces.parents])
        k = pieces.evaluate(tensor, simplices[pieces.parents]).reshape(d, *w.shape)
        whole = w + bubble
        flux = np.einsum("ijsn,jsn->isn", k, w)
        energies = [np.einsum("ijsn,isn,jsn->sn", k, whole, whole), np.einsum("isn,isn->sn", flux, w)]
        moments = np.stack([w, flux])[:, None] * pieces.barycentric[:, None]
        return np.concatenate([energies, moments.reshape(-1, *w.shape[1:]), [values.sum(axis=0) ** 2, values[0] ** 2]])

    # The energies of g's rounding, and of a millionth of its variation, are not worth resolving.
    hats = hat_gradients(submesh, simplices)
    volumes = submesh.volumes[simplices]
    vertices = submesh.simplices[simplices]
    stiffness = volumes * np.einsum("nij,nki,nkj->n", permeability.mean[permeability.rows[simplices]], hats, hats)
    nodal = data.dirichlet.at_vertices[vertices]
    variation = np.fmax.reduce(nodal, axis=1) - np.fmin.reduce(nodal, axis=1)
    found = integrate(
        submesh.comm,
        corners_of(submesh.points, vertices),
        volumes,
        integrand,
        [_TOLERANCE, _TOLERANCE] + [UNCONTROLLED] * (2 * d * (d + 1) + 2),
        programs=[tensor, *extension.programs],
        subject="the slope of the boundary pressure",
        floors=total(submesh.comm, stiffness * (100 * data.dirichlet.noise + 1e-6 * variation) ** 2),
        deepest=36,
    )
    norms = np.sqrt(found.values[:, :2] + found.errors[:, :2]).T

    # Fluxes and gradients are affine, so their values at the vertices times these moments give the products.
    # Where K is cut, only an upper limit of it was integrated. That bounds the norm of w, but gives no products.
    is_cut = permeability.is_cut[simplices]
    moments = np.where(is_cut[:, None], 0.0, found.values[:, 2:-2])
    slopes, fluxes = moments.reshape(len(simplices), 2, d + 1, d).transpose(1, 0, 2, 3)
    corners = submesh.points[vertices]
    arms = (corners[:, None] - corners[:, :, None]) / (d * volumes[:, None, None, None])
    sizes = traces = np.zeros((2, 0))
    if data.exchanges or data.probes:
        # The trace inequality is that of `inequalities.trace`, before Poincaré's.
        lengths = np.sqrt(found.values[:, -2:] + found.errors[:, -2:]).T
        squares = lengths * (lengths + 2 / d * permeability.diameters(submesh, simplices) * norms) / volumes
        by_simplex = sum_by(simplices, np.concatenate([lengths, np.sqrt(squares)]).T, submesh.owned_count)
        sizes, traces = np.split(submesh.layout.spread(by_simplex).T, 2)
    return ExtensionIntegrals(
        sizes=sizes,
        traces=traces,
        linear=norms[0],
        quadratic=norms[1],
        simplices=simplices,
        flux_products=np.einsum("nijk,njk->ni", arms, slopes),
        potential_products=np.einsum("aji,nij->na", quadratic_slopes(np.eye(d + 1)), hats @ fluxes.transpose(0, 2, 1)),
        squares=np.where(is_cut, 0.0, norms[1] ** 2),
        errors=np.where(is_cut, norms[1] ** 2, found.errors[:, 1]),
        unproven_reasons=(_TOO_SINGULAR,) if found.failed else (),
    )
