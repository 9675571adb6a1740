"""The fields of the better pair as expressions, so that they can be set against a flux that is any formula.

Nothing here is collective. Each function returns the d components of a vector field on the local simplices.
"""

import numpy as np

from ..elements.bubbles import bubble_coefficients
from ..kernels.types import FloatArray
from ..mesh.submesh import Submesh
from ..problems.fields import Matrix
from ..problems.formulas.expression import Expression, coordinate, summed, table
from ..problems.moments import hat_gradients, quadratic_slopes
from .curls import CurlSpace, VectorField, reference_curls
from .flux import vertex_fluxes


class SimplexFormulas:
    """Polynomials in the barycentric coordinates λ of each simplex, which all of them share."""

    def __init__(self, submesh: Submesh) -> None:
        self._submesh = submesh
        self._gradients = hat_gradients(submesh, slice(None))
        corners = submesh.points[submesh.simplices]
        self._edges = corners - corners[:, :1]
        self._arms = [coordinate(axis) - table(origins) for axis, origins in enumerate(corners[:, 0].T)]
        hats = [self._times_arms(self._gradients[:, i]) for i in range(1, submesh.dimension + 1)]
        self._hats = [1.0 - summed(hats), *hats]

    def flux(self, curls: CurlSpace, field: VectorField) -> list[Expression]:
        """u + b + curl ψ of a `VectorField`. The bubbles b are left out on ghosts."""
        at_vertices = vertex_fluxes(self._submesh, field.outflows).T + self._curl(field.stream[curls.unknowns])
        affine = self._affine_vector(at_vertices)
        if field.bubbles is None or not self._submesh.comm.allreduce(int(field.bubbles.any())):
            return affine
        return [a + b for a, b in zip(affine, self._bubble(field.bubbles), strict=True)]

    def potential_flux(self, tensor: Matrix, nodal: FloatArray) -> list[Expression]:
        """-K∇ζ, for the quadratics ζ with these values by simplex and node."""
        slopes = quadratic_slopes(np.eye(self._submesh.dimension + 1))
        by_hat = np.tensordot(nodal[:, :1] - nodal, slopes, axes=1)
        downhill = self._affine_vector(by_hat @ self._gradients)
        return [summed(k * slope for k, slope in zip(row, downhill, strict=True)) for row in tensor]

    def _times_arms(self, slopes: FloatArray) -> Expression:
        return summed(table(slope) * arm for slope, arm in zip(slopes.T, self._arms, strict=True))

    def _affine(self, at_vertices: FloatArray) -> Expression:
        """From values of shape (simplices, d + 1)."""
        slopes = np.einsum("ni,nik->nk", at_vertices - at_vertices[:, :1], self._gradients)
        return table(at_vertices[:, 0]) + self._times_arms(slopes)

    def _affine_vector(self, at_vertices: FloatArray) -> list[Expression]:
        """From values of shape (simplices, d + 1, d)."""
        return [self._affine(at_vertices[:, :, axis]) for axis in range(self._submesh.dimension)]

    def _curl(self, streams: FloatArray) -> FloatArray:
        """Shape (simplices, d + 1, d): curl ψ at the vertices. In 2D and 3D, a curl maps by J/det J."""
        d = self._submesh.dimension
        on_reference = np.tensordot(streams, reference_curls(d).swapaxes(0, 1), axes=1)
        jacobians = self._edges[:, 1:]
        return on_reference @ jacobians / np.linalg.det(jacobians)[:, None, None]

    def _bubble(self, divergences: FloatArray) -> list[Expression]:
        """Σ cᵢⱼ λᵢ λⱼ (x - xᵢ), as in `elements.bubbles`."""
        d = self._submesh.dimension
        factors = np.zeros((len(self._edges), d + 1, d + 1))
        factors[: len(divergences)] = (divergences @ bubble_coefficients(d)).reshape(-1, d + 1, d + 1)
        weights = [hat * self._affine(factors[:, :, i]) for i, hat in enumerate(self._hats)]
        whole = summed(weights)
        return [
            whole * arm - summed(table(self._edges[:, i, axis]) * weights[i] for i in range(1, d + 1))
            for axis, arm in enumerate(self._arms)
        ]
