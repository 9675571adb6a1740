"""Bounds of R, the dual norm of the residual (f - div u_h, φ) - <g_N - u_h·n, φ>.

For an equilibrated u_h this is the *oscillation* of the data: the second term of the paper's theorem "A guaranteed a
posteriori error estimate" (Section 4.10). The paper bounds it by Poincaré's inequality. Here a flux τ is built whose
divergence is the quadratic part of the residual, which ‖τ‖ then bounds, and the inequality takes only the rest.
Each term is a number for each owned cell, such that its part of the residual is at most the sum over the cells of
that number times ‖K∇φ‖ in the cell. So terms add cell by cell, and R is at most the root of the sum of squares.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..elements.bubbles import bubble_coefficients
from ..elements.kernels import SimplexForms, batches
from ..kernels.types import FloatArray, IntArray
from ..mesh.submesh import Submesh
from ..parallel.exchange import total
from ..problems.formulas.program import Program
from ..problems.moments import quadratic_means
from ..problems.permeability import Permeability, inverse_of
from ..problems.quadrature import Pieces, corners_of, integrate
from ..reconstruction.curls import CurlSpace
from ..reconstruction.exchange_fluxes import Sinks
from ..reconstruction.flux import evaluate_affine, lift_data, lift_flux, vertex_fluxes
from ..reconstruction.operators import Operators
from .well_flux import JointFlux

# In `shortened`, CG stops when further steps promise less than this share of ‖τ‖². Any curl leaves τ its divergence.
_STOPPING_GAIN = 0.01
# The relative tolerance of the quadrature of ‖τ‖², whose estimated error is added to it.
_NORM_TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class ResidualFlux:
    """An explicit flux that carries, within each cell, what is quadratic of f on each simplex and the means of g_N.

    Attributes:
        submesh: The simplices.
        outflows: Of its part in RT0, on each local simplex.
        divergences: The nodal values of the divergence of its part in `bubbles`, on each owned simplex.
        norms: Of the whole, on each owned simplex.
        joint: Its sum with the flux that carries the wells, if there are any.
    """

    submesh: Submesh
    outflows: FloatArray
    divergences: FloatArray
    norms: FloatArray
    joint: JointFlux | None = None

    def net_norms(self) -> FloatArray:
        """What must be added to `Source.oscillation` under Darcy's law: `norms`, or less with wells."""
        return self.norms if self.joint is None else self.joint.net_norms(self.norms)

    def is_worth_shortening(self, square: float) -> bool:
        """Whether it carries wells, or its squared norm is above this. Collective."""
        return self.joint is not None or total(self.submesh.comm, self.norms**2) > square

    @cached_property
    def _at_vertices(self) -> FloatArray:
        return vertex_fluxes(self.submesh, self.outflows)

    def at(self, pieces: Pieces, simplices: IntArray) -> FloatArray:
        """Shape (d, samples, n): the flux on pieces of the given simplices."""
        factors = self.divergences[simplices] @ bubble_coefficients(self.submesh.dimension)
        hats = pieces.barycentric
        weights = hats * evaluate_affine(factors.reshape(len(simplices), len(hats), -1).T, hats)
        corners = self.submesh.points[self.submesh.simplices[simplices]].T
        corners = corners - corners[:, :1]
        bubble = weights.sum(axis=0) * evaluate_affine(corners, hats) - np.einsum("kin,isn->ksn", corners, weights)
        return bubble + evaluate_affine(self._at_vertices[:, :, simplices], hats)


def residual_flux(
    operators: Operators,
    face_flux: FloatArray | None = None,
    sinks: Sinks | None = None,
    line_flow: FloatArray | None = None,
) -> ResidualFlux:
    """For the data less any sinks. The lifting of some face fluxes and line flows may be added. Not collective."""
    submesh = operators.mesh.submesh
    data = operators.data
    outflows = lift_data(operators, sinks)
    divergences = data.source.variation
    squares = np.zeros(submesh.owned_count)
    if face_flux is not None:
        lifted = lift_flux(operators, face_flux, np.zeros(operators.mesh.local_count), line_flow).outflows
        outflows = lifted if outflows is None else outflows + lifted
    vanishes = outflows is None and divergences is None
    nodes = len(quadratic_means(submesh.dimension))
    outflows = np.broadcast_to(0.0, submesh.simplices.shape) if outflows is None else outflows
    divergences = (
        np.broadcast_to(0.0, (len(squares), nodes))
        if divergences is None
        else divergences * data.source.smooth[:, None]
    )
    if sinks is not None:
        divergences = divergences - sinks.variation
    kernels = SimplexForms(submesh, data.permeability.weakest())
    for rows in batches(0 if vanishes else len(squares)):
        squares[rows] = kernels.bubble_energy(rows, outflows[rows], divergences[rows])
    wells = data.source.wells
    joint = None if wells is None else JointFlux(submesh, data.permeability, outflows, divergences, wells)
    return ResidualFlux(submesh, outflows, divergences, np.sqrt(np.abs(squares)), joint)


def data_term(operators: Operators, norms: FloatArray) -> FloatArray:
    """In each owned cell, for what f and g_N have beyond their means; `norms` are the explicit flux's net ones."""
    mesh = operators.mesh
    return np.sqrt(mesh.cell_sums((norms + operators.oscillation()) ** 2)[: mesh.owned_count])


def shortened(flux: ResidualFlux, curls: CurlSpace) -> FloatArray:
    """Smaller net norms for the same residual, at a cost that pays where the data are not resolved. Collective.

    A curl lets the flux cross the cells' faces and follow K's strong direction. Where K varies within simplices, the
    greater gain is in measuring the flux with K itself.
    """
    submesh = flux.submesh
    kernels = curls.potentials.kernels
    choices = [] if flux.joint is None else [flux.joint.shortened(flux.norms, curls)]
    if kernels.permeability.degree:
        choices.append(np.minimum(flux.net_norms(), _integrated_norms(flux, kernels.permeability)))
    if choices:
        return choices[0] if flux.joint is None else min(choices, key=flux.joint.squared_norm)
    divergences = submesh.layout.spread(flux.divergences)
    slopes = np.empty(curls.unknowns.shape)
    for rows in batches(len(slopes)):
        slopes[rows] = kernels.curl_bubble_slope(rows, flux.outflows[rows], divergences[rows])
    stream = curls.best_stream(slopes, _STOPPING_GAIN, total(submesh.comm, flux.norms**2))
    squares = np.empty(len(flux.norms))
    for rows in batches(len(squares)):
        squares[rows] = kernels.bubble_energy(
            rows, flux.outflows[rows], divergences[rows], stream[curls.unknowns[rows]]
        )
    return np.sqrt(np.abs(squares))


def _integrated_norms(flux: ResidualFlux, permeability: Permeability) -> FloatArray:
    submesh = flux.submesh
    weakest = permeability.where_cut(permeability.weakest_inverse, inverse_of(permeability.expressions))
    inverse = Program([entry for row in weakest for entry in row])

    def integrand(pieces: Pieces) -> FloatArray:
        values = flux.at(pieces, pieces.parents)
        metric = pieces.evaluate(inverse, pieces.parents).reshape(len(values), *values.shape)
        return np.einsum("ijsn,isn,jsn->sn", metric, values, values)[None]

    corners = corners_of(submesh.points, submesh.simplices)
    volumes = submesh.volumes[: submesh.owned_count]
    found = integrate(
        submesh.comm, corners, volumes, integrand, [_NORM_TOLERANCE], programs=[inverse], subject="the permeability"
    )
    return flux.norms if found.failed else np.sqrt(found.values + found.errors)[:, 0]
