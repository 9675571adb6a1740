"""An explicit function w with the trace g - (the interpolant of g) on the pressure boundary.

It lives on the simplices that have an edge there, and is built from barycentric coordinates λ by blending:

- For such an edge ab, let δ(s) be the difference at the share s of the way from a to b, and q = δ/(s(1 - s)). In every
  simplex around the edge, its term is λa λb q((1 + λb - λa)/2).
- In 3D, for a facet abc opposite o, let δ be what the edges' terms leave of the difference, and q = δ/(μa μb μc) at
  the facet's point μ. Its term is λa λb λc q(λa + λo/3, λb + λo/3, λc + λo/3).

Each term is continuous, and vanishes on all facets that do not hold its edge or facet. It takes a vertex's values
only at that vertex, so its energy is finite even where g behaves as r^γ there, for any γ > 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays.types import FloatArray, IntArray
from ..mesh.submesh import EDGE_VERTICES, SIDE_VERTICES, Submesh
from ..problems.boundary_pressure import limit_from_inside
from ..problems.data import Data
from ..problems.formulas.program import Program
from ..problems.moments import hat_gradients
from ..problems.quadrature import Pieces, at_samples


@dataclass(frozen=True, eq=False)
class Extension:
    """The function w for the quadratic interpolant."""

    submesh: Submesh
    data: Data

    @cached_property
    def simplices(self) -> IntArray:
        """The owned simplices on which w may not vanish. None if g has a jump, since then there is no w."""
        if self.data.pressure.doubts or not self.data.pressure.curved.any():
            return np.arange(0)
        rough = (self.data.pressure.edge_rows[self.submesh.edges] >= 0).any(axis=1) | (self._facet_rows >= 0).any(
            axis=1
        )
        return np.flatnonzero(rough[: self.submesh.owned_count])

    @cached_property
    def programs(self) -> list[Program]:
        """All that `gradients` evaluates."""
        return [program for program in self.data.pressure.programs if program is not None]

    @cached_property
    def _facet_rows(self) -> IntArray:
        rows = np.full(self.submesh.simplices.shape, -1)
        curved = np.flatnonzero(self.data.pressure.curved)
        rows.ravel()[self.data.boundary.sides[curved]] = curved
        return rows

    def gradients(self, pieces: Pieces, simplices: IntArray) -> tuple[FloatArray, FloatArray]:
        """∇w, and the gradient of the quadratic less the linear interpolant; each of shape (d, samples, n).

        The pieces are parts of the given simplices, one for each.
        """
        d, coordinates = self.submesh.dimension, pieces.rule @ pieces.local_corners
        partials, bubbles = np.zeros((2, *coordinates.shape))
        everywhere = np.arange(len(simplices))
        for edge, (a, b) in enumerate(EDGE_VERTICES[d]):
            _, slopes, bulge = self._edge_term(pieces, simplices, everywhere, pieces.local_corners, edge)
            partials[[a, b]] += slopes
            bubbles[[a, b]] += 4 * bulge * coordinates[[b, a]]
        for side in range(4 if d == 3 else 0):
            if len(columns := np.flatnonzero(self._facet_rows[simplices, side] >= 0)):
                partials[:, :, columns] += self._facet_term(pieces, simplices, columns, side)
        hats = hat_gradients(self.submesh, simplices)[:, 1:]
        w, bubble = (np.einsum("nik,isn->ksn", hats, slopes[1:] - slopes[0]) for slopes in (partials, bubbles))
        return w, bubble

    def _edge_term(
        self, pieces: Pieces, simplices: IntArray, columns: IntArray, local_corners: FloatArray, edge: int
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """On images of the pieces `columns`: an edge's term, its derivatives by λa and λb, and g's bulge over it.

        The images have the barycentric corners `local_corners`. The bulge is g at the edge's midpoint less its mean
        at the ends.
        """
        submesh, pressure, (a, b) = self.submesh, self.data.pressure, EDGE_VERTICES[self.submesh.dimension][edge]
        edges, ends = submesh.edges[simplices[columns], edge], submesh.simplices[simplices[columns]][:, [a, b]].T
        start, end = pressure.at_vertices[ends]
        bulge = np.nan_to_num(pressure.at_edges[edges] - (start + end) / 2)
        terms = np.zeros((3, len(pieces.rule), len(columns)))
        on = np.flatnonzero(pressure.edge_rows[edges] >= 0)
        if len(on):
            # s and 1 - s are both sums of small coordinates, which keeps their digits near either end.
            local = local_corners[:, :, on]
            halves = np.delete(local, [a, b], axis=0).sum(axis=0) / 2
            (s, t), (first, second) = pieces.rule @ (local[[b, a]] + halves), pieces.rule @ local[[a, b]]
            origin, tip = submesh.points[ends[:, on]].transpose(0, 2, 1)
            corners = origin[:, None] + (local[b] + halves) * (tip - origin)[:, None]
            g = self._pressure(pieces, columns[on], corners, pressure.edge_rows[edges[on]])
            rise, height = (end - start)[on], 4 * bulge[on]
            q = (g[0] - start[on] - s * rise) / (s * t) - height
            dq = (np.einsum("ksn,kn->sn", g[1:], tip - origin) - rise - (q + height) * (t - s)) / (s * t)
            both = first * second
            terms[:, :, on] = both * q, second * q - both * dq / 2, first * q + both * dq / 2
        return terms[0], terms[1:], bulge

    def _facet_term(self, pieces: Pieces, simplices: IntArray, columns: IntArray, side: int) -> FloatArray:
        """Shape (4, samples, columns): the derivatives of a facet's term by the four coordinates."""
        submesh, own = self.submesh, SIDE_VERTICES[3][side]
        local = pieces.local_corners[:, :, columns]
        projected = local + local[side] / 3
        projected[side] = 0.0
        vertices = submesh.simplices[simplices[columns]]
        arms = (submesh.points[vertices] - submesh.points[vertices[:, own[:1]]]).T
        corners = submesh.points[vertices[:, own[0]]].T[:, None] + np.einsum("kin,icn->kcn", arms, projected)
        g = self._pressure(pieces, columns, corners, self._facet_rows[simplices[columns], side])

        mu, nodal = pieces.rule @ projected, self.data.pressure.at_vertices[vertices].T
        rises = np.nan_to_num(nodal - nodal[own[0]])
        delta = g[0] - nodal[own[0]] - np.einsum("isn,in->sn", mu, rises)
        slopes = np.einsum("ksn,kin->isn", g[1:], arms) - rises[:, None]
        for edge, (a, b) in enumerate(EDGE_VERTICES[3]):
            if side not in (a, b):
                term, term_slopes, bulge = self._edge_term(pieces, simplices, columns, projected, edge)
                delta -= term + 4 * bulge * mu[a] * mu[b]
                slopes[[a, b]] -= term_slopes + 4 * bulge * mu[[b, a]]
        q = delta / mu[own].prod(axis=0)
        dq = slopes[own] / mu[own].prod(axis=0) - q / mu[own]
        coordinates = pieces.rule @ local[own]
        bubble, partials = coordinates.prod(axis=0), np.empty(mu.shape)
        partials[own] = coordinates[[1, 0, 0]] * coordinates[[2, 2, 1]] * q + bubble * dq
        partials[side] = bubble * dq.mean(axis=0)
        return partials

    def _pressure(self, pieces: Pieces, columns: IntArray, corners: FloatArray, rows: IntArray) -> FloatArray:
        """Shape (1 + d, samples, n): g and its gradient on images of pieces within the boundary sides `rows`."""
        boundary, submesh = self.data.boundary, self.submesh
        values = np.empty((len(corners) + 1, len(pieces.rule), len(rows)))
        for index, program in enumerate(self.data.pressure.programs):
            if program is not None and len(own := np.flatnonzero(boundary.chosen[rows] == index)):
                sides, images = boundary.sides[rows[own]], corners[:, :, own]
                found = pieces.evaluate_on(program, sides // (submesh.dimension + 1), images, columns[own])
                if submesh.dimension == 3:
                    found = limit_from_inside(submesh, program, sides, at_samples(images, pieces.rule), found)
                values[:, :, own] = found
        return values
