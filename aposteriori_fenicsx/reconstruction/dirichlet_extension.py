"""An explicit extension w into the domain of the interpolation error of the Dirichlet data g.

The Prager–Synge inequality needs a potential that equals g on the Dirichlet boundary. The paper has g = 0. In general
a polynomial ζ only interpolates g, so the bound uses ζ + w, where w has the trace g - (the P2 interpolant of g).

w lives on the simplices that have an edge on that boundary, and is built from barycentric coordinates λ by blending:

- For such an edge ab, let δ(s) be the difference at the share s of the way from a to b, and q = δ/(s(1 - s)). In every
  simplex around the edge, its term is λa λb q((1 + λb - λa)/2).
- In 3D, for a facet abc opposite o, let δ be what the edges' terms leave of the difference, and q = δ/(μa μb μc) at
  the facet's point μ. Its term is λa λb λc q(λa + λo/3, λb + λo/3, λc + λo/3).

Each term is continuous, and vanishes on all facets that do not hold its edge or facet. It takes a vertex's values
only at that vertex, so its energy is finite even where g behaves as r^γ there, for any γ > 0.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels.types import FloatArray, IntArray
from ..mesh.submesh import EDGE_VERTICES, SIDE_VERTICES, Submesh
from ..problems.data import Data
from ..problems.dirichlet import limit_from_inside
from ..problems.formulas.program import Program
from ..problems.moments import hat_gradients
from ..problems.quadrature import Pieces, at_samples


class ExtensionGradients(NamedTuple):
    """Two gradients at the samples of n pieces, each of shape (d, samples, n), and the two functions' values.

    Attributes:
        extension: ∇w.
        bubble: The gradient of the P2 interpolant of g less the P1 one. A P1 potential needs that beside w.
        values: Shape (2, samples, n).
    """

    extension: FloatArray
    bubble: FloatArray
    values: FloatArray


class _EdgeTerm(NamedTuple):
    """The term of an edge ab at the samples of n pieces.

    Attributes:
        values: Shape (samples, n).
        partials: Shape (2, samples, n): its derivatives by λa and λb.
        bulge: Shape (n,): g at the edge's midpoint less its mean at the ends; zero off the Dirichlet boundary.
    """

    values: FloatArray
    partials: FloatArray
    bulge: FloatArray


@dataclass(frozen=True, eq=False)
class DirichletExtension:
    """The function w for the Dirichlet data of a problem, as a quadrature can evaluate it. Not collective."""

    submesh: Submesh
    data: Data

    @cached_property
    def simplices(self) -> IntArray:
        """The owned simplices on which w may not vanish. There are none if g has a jump, since then there is no w."""
        dirichlet = self.data.dirichlet
        if dirichlet.unproven_reasons or not dirichlet.curved.any():
            return np.arange(0)
        has_edge = (dirichlet.edge_rows[self.submesh.edges] >= 0).any(axis=1)
        has_facet = (self._facet_rows >= 0).any(axis=1)
        return np.flatnonzero((has_edge | has_facet)[: self.submesh.owned_count])

    @cached_property
    def programs(self) -> list[Program]:
        """The formulas that `gradients` evaluates, whose features a quadrature must resolve."""
        return [program for program in self.data.dirichlet.programs if program is not None]

    @cached_property
    def _facet_rows(self) -> IntArray:
        """Shape (simplices, d + 1): each side's row in the boundary's data if g is not affine on it, or else -1."""
        rows = np.full(self.submesh.simplices.shape, -1)
        curved = np.flatnonzero(self.data.dirichlet.curved)
        rows.ravel()[self.data.boundary.sides[curved]] = curved
        return rows

    def gradients(self, pieces: Pieces, simplices: IntArray) -> ExtensionGradients:
        """Evaluate the gradients at the samples of some pieces. Piece i is a part of the simplex `simplices[i]`."""
        d = self.submesh.dimension
        coordinates = pieces.rule @ pieces.local_corners
        # The derivatives by the d + 1 barycentric coordinates.
        extension_partials = np.zeros(coordinates.shape)
        bubble_partials = np.zeros(coordinates.shape)
        values = np.zeros((2, *coordinates.shape[1:]))
        all_pieces = np.arange(len(simplices))
        for edge, (a, b) in enumerate(EDGE_VERTICES[d]):
            term = self._edge_term(pieces, simplices, selection=all_pieces, corners=pieces.local_corners, edge=edge)
            extension_partials[[a, b]] += term.partials
            bubble_partials[[a, b]] += 4 * term.bulge * coordinates[[b, a]]
            values[0] += term.values
            values[1] += 4 * term.bulge * coordinates[a] * coordinates[b]
        for side in range(4 if d == 3 else 0):
            selection = np.flatnonzero(self._facet_rows[simplices, side] >= 0)
            if len(selection):
                facet_values, facet_partials = self._facet_term(pieces, simplices, selection, side)
                extension_partials[:, :, selection] += facet_partials
                values[0][:, selection] += facet_values

        coordinate_gradients = hat_gradients(self.submesh, simplices)[:, 1:]

        def gradient(partials: FloatArray) -> FloatArray:
            return np.einsum("nik,isn->ksn", coordinate_gradients, partials[1:] - partials[0])

        return ExtensionGradients(gradient(extension_partials), gradient(bubble_partials), values)

    def _edge_term(
        self, pieces: Pieces, simplices: IntArray, *, selection: IntArray, corners: FloatArray, edge: int
    ) -> _EdgeTerm:
        """One edge's term, on affine images of the selected pieces, whose `corners` are in barycentric coordinates."""
        submesh = self.submesh
        dirichlet = self.data.dirichlet
        a, b = EDGE_VERTICES[submesh.dimension][edge]
        edges = submesh.edges[simplices[selection], edge]
        ends = submesh.simplices[simplices[selection]][:, [a, b]].T
        g_a, g_b = dirichlet.at_vertices[ends]
        term = _EdgeTerm(
            values=np.zeros((len(pieces.rule), len(selection))),
            partials=np.zeros((2, len(pieces.rule), len(selection))),
            bulge=np.nan_to_num(dirichlet.at_edges[edges] - (g_a + g_b) / 2),
        )
        curved = np.flatnonzero(dirichlet.edge_rows[edges] >= 0)
        if not len(curved):
            return term

        # s and t = 1 - s are both sums of small coordinates, which keeps their digits near either end.
        corners = corners[:, :, curved]
        half_of_others = np.delete(corners, [a, b], axis=0).sum(axis=0) / 2
        s, t = pieces.rule @ (corners[[b, a]] + half_of_others)
        lambda_a, lambda_b = pieces.rule @ corners[[a, b]]
        x_a, x_b = submesh.points[ends[:, curved]].transpose(0, 2, 1)
        on_edge = x_a[:, None] + (corners[b] + half_of_others) * (x_b - x_a)[:, None]
        g = self._dirichlet_data(pieces, selection[curved], on_edge, dirichlet.edge_rows[edges[curved]])

        # The P2 interpolant is g_a + s rise + s t height. dq is the derivative of q by s.
        rise = (g_b - g_a)[curved]
        height = 4 * term.bulge[curved]
        q = (g[0] - g_a[curved] - s * rise) / (s * t) - height
        dq = (np.einsum("ksn,kn->sn", g[1:], x_b - x_a) - rise - (q + height) * (t - s)) / (s * t)
        product = lambda_a * lambda_b
        term.values[:, curved] = product * q
        term.partials[0][:, curved] = lambda_b * q - product * dq / 2
        term.partials[1][:, curved] = lambda_a * q + product * dq / 2
        return term

    def _facet_term(
        self, pieces: Pieces, simplices: IntArray, selection: IntArray, side: int
    ) -> tuple[FloatArray, FloatArray]:
        """One facet's term, (samples, selected pieces), and its derivatives by the four barycentric coordinates."""
        points = self.submesh.points
        facet = SIDE_VERTICES[3][side]
        vertices = self.submesh.simplices[simplices[selection]]

        # Project the pieces onto the facet, where the samples have the barycentric coordinates μ.
        corners = pieces.local_corners[:, :, selection]
        projected = corners + corners[side] / 3
        projected[side] = 0.0
        mu = pieces.rule @ projected
        arms = (points[vertices] - points[vertices[:, facet[:1]]]).T
        on_facet = points[vertices[:, facet[0]]].T[:, None] + np.einsum("kin,icn->kcn", arms, projected)
        g = self._dirichlet_data(pieces, selection, on_facet, self._facet_rows[simplices[selection], side])

        # δ and its derivatives by μ: g less its P1 interpolant, and less each edge's bubble and term.
        at_vertices = self.data.dirichlet.at_vertices[vertices].T
        rises = np.nan_to_num(at_vertices - at_vertices[facet[0]])
        delta = g[0] - at_vertices[facet[0]] - np.einsum("isn,in->sn", mu, rises)
        delta_partials = np.einsum("ksn,kin->isn", g[1:], arms) - rises[:, None]
        for edge, (a, b) in enumerate(EDGE_VERTICES[3]):
            if side not in (a, b):
                term = self._edge_term(pieces, simplices, selection=selection, corners=projected, edge=edge)
                delta -= term.values + 4 * term.bulge * mu[a] * mu[b]
                delta_partials[[a, b]] -= term.partials + 4 * term.bulge * mu[[b, a]]

        q = delta / mu[facet].prod(axis=0)
        dq = delta_partials[facet] / mu[facet].prod(axis=0) - q / mu[facet]
        lambdas = pieces.rule @ corners[facet]
        product = lambdas.prod(axis=0)
        partials = np.empty(mu.shape)
        partials[facet] = lambdas[[1, 0, 0]] * lambdas[[2, 2, 1]] * q + product * dq
        partials[side] = product * dq.mean(axis=0)
        return product * q, partials

    def _dirichlet_data(self, pieces: Pieces, selection: IntArray, corners: FloatArray, rows: IntArray) -> FloatArray:
        """Shape (1 + d, samples, n): g and its gradient on images of the selected pieces.

        The images have these `corners` in space, and lie within the boundary's sides `rows`.
        """
        boundary = self.data.boundary
        d = self.submesh.dimension
        values = np.empty((1 + d, len(pieces.rule), len(rows)))
        for condition, program in enumerate(self.data.dirichlet.programs):
            chosen = np.flatnonzero(boundary.chosen[rows] == condition)
            if program is None or not len(chosen):
                continue
            sides = boundary.sides[rows[chosen]]
            images = corners[:, :, chosen]
            g = pieces.evaluate_on(program, sides // (d + 1), images, selection[chosen])
            if d == 3:
                g = limit_from_inside(self.submesh, program, sides, at_samples(images, pieces.rule), g)
            values[:, :, chosen] = g
        return values
