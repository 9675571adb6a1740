"""The norm of the residual's explicit flux together with the wells', and the curl that shortens their sum.

`Source.oscillation` has the norm of the wells' flux w, which the triangle inequality adds to that of the explicit flux.
That flux is an affine field v, plus a bubble b. With the projection a of w onto the affine fields,

    ‖v + b + w‖² ≤ ‖v + b‖² + 2 (K⁻¹v, a) + ‖a‖² + ‖w - a‖² + 2 ‖b‖ ‖w‖

on each simplex, for a constant K. A curl is affine too, so it may be a part of v.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..elements.kernels import SimplexForms, batches
from ..kernels.types import FloatArray
from ..mesh.submesh import Submesh
from ..parallel.exchange import total
from ..problems.permeability import Permeability
from ..problems.wells import WellSource
from ..reconstruction.curls import CurlSpace, curl_products

# CG on the stream function stops when further steps promise less than this share of the squared norm.
_CURL_GAIN = 1e-3
# The share of the squares of v, b and w that covers the rounding of their sum, in which they may cancel.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class JointFlux:
    """v + b + w, in the metric of `Permeability.weakest`.

    Its methods give *net norms* on each owned simplex: the norm of the sum, less `WellSource.norms`. They may be
    negative, and serve only to be added to `Source.oscillation`, in the place of the norms of v + b.

    Attributes:
        submesh: The simplices.
        permeability: K.
        outflows: Of v, on each local simplex.
        divergences: The nodal values of the divergence of b, on each owned simplex.
        wells: w.
    """

    submesh: Submesh
    permeability: Permeability
    outflows: FloatArray
    divergences: FloatArray
    wells: WellSource

    @cached_property
    def _kernels(self) -> SimplexForms:
        return SimplexForms(self.submesh, self.permeability.weakest())

    @cached_property
    def _arms(self) -> FloatArray:
        """Shape (simplices near wells, d + 1, d): the vertices, less the first."""
        corners = self.submesh.points[self.submesh.simplices[self.wells.simplices]]
        return corners - corners[:, :1]

    @cached_property
    def _tested(self) -> FloatArray:
        """The same shape: the integrals of K⁻¹a times each barycentric coordinate."""
        near = self.wells.simplices
        d = self.submesh.dimension
        mass = (1 + np.eye(d + 1)) / ((d + 1) * (d + 2))
        inverses = self.permeability.weakest_inverse[self.permeability.rows[near]]
        return self.submesh.volumes[near, None, None] * (mass @ self.wells.affine @ inverses)

    @cached_property
    def _curl_products(self) -> FloatArray:
        """Shape (simplices near wells, unknowns): (K⁻¹a, curl χ) for each stream basis function χ."""
        return curl_products(self.submesh, self.wells.simplices, self._tested)

    @cached_property
    def _bubble_norms(self) -> FloatArray:
        """Of b, on the simplices near wells."""
        squares = np.zeros(self.submesh.owned_count)
        near = self.wells.simplices
        for rows in batches(len(squares) if self.divergences[near].any() else 0):
            squares[rows] = self._kernels.bubble_energy(rows, 0 * self.outflows[rows], self.divergences[rows])
        return np.sqrt(np.abs(squares[near]))

    def net_norms(self, norms: FloatArray) -> FloatArray:
        """From the norms of v + b. Not collective."""
        return self._joined(norms, np.zeros(len(self.wells.simplices)))

    def squared_norm(self, net_norms: FloatArray) -> float:
        """Of the sum over the whole mesh, from its net norms. Collective."""
        whole = net_norms.copy()
        whole[self.wells.simplices] += self.wells.norms
        return total(self.submesh.comm, whole**2)

    def shortened(self, norms: FloatArray, curls: CurlSpace) -> FloatArray:
        """The net norms with the curl that CG finds to shorten the sum. `norms` are those of v + b. Collective."""
        near = self.wells.simplices
        layout = self.submesh.layout
        divergences = layout.spread(self.divergences)
        slopes = np.zeros((len(norms), curls.unknowns.shape[1]))
        slopes[near] = self._curl_products
        slopes = layout.spread(slopes)
        for rows in batches(len(slopes)):
            slopes[rows] += self._kernels.curl_bubble_slope(rows, self.outflows[rows], divergences[rows])
        stream = curls.best_stream(slopes, _CURL_GAIN, self.squared_norm(self.net_norms(norms)))

        squares = np.empty(len(norms))
        for rows in batches(len(squares)):
            streams = stream[curls.unknowns[rows]]
            squares[rows] = self._kernels.bubble_energy(rows, self.outflows[rows], divergences[rows], streams)
        products = np.einsum("nu,nu->n", self._curl_products, stream[curls.unknowns[near]])
        return self._joined(np.sqrt(np.abs(squares)), products)

    def _joined(self, norms: FloatArray, with_curl: FloatArray) -> FloatArray:
        """The net norms, from those of v + b and from (K⁻¹a, the curl in v) on the simplices near wells."""
        wells = self.wells
        near = wells.simplices
        coefficients = self.outflows[near] / (self.submesh.dimension * self.submesh.volumes[near, None])
        lowest_order = coefficients.sum(axis=1)[:, None, None] * self._arms - coefficients[:, None] @ self._arms
        products = np.einsum("nvk,nvk->n", self._tested, lowest_order) + with_curl
        own = np.abs(np.einsum("nvk,nvk->n", self._tested, wells.affine)) + wells.remainders**2
        squares = (1 + _ROUNDING) * (norms[near] ** 2 + own) + 2 * products + 2 * self._bubble_norms * np.sqrt(own)
        net = norms.copy()
        net[near] = np.minimum(np.sqrt(np.abs(squares)) - wells.norms, norms[near])
        return net
