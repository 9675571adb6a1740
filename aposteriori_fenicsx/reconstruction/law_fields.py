"""A nonlinear flow law at the points of a quadrature: the flux for a gradient, and the distance between two fluxes.

A vector field has the shape (d, samples, n), for so many points in each of n simplices or pieces of them, and a scalar
field has the shape (samples, n). `problems.laws` defines the speed, the drive and the energy density Ψ.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels.types import FloatArray, IntArray
from ..mesh.submesh import Submesh
from ..problems.data import Data
from ..problems.formulas.program import Program
from ..problems.laws import FlowLaw
from ..problems.moments import hat_gradients, quadratic_slopes
from ..problems.permeability import inverse_of


def dot(a: FloatArray, b: FloatArray) -> FloatArray:
    """The scalar product of two vector fields at each point."""
    return np.einsum("ksn,ksn->sn", a, b)


@dataclass(frozen=True, eq=False)
class LawFields:
    """Evaluates the law and the permeability K of a nonlinear problem on the local simplices. Not collective."""

    submesh: Submesh
    data: Data

    @property
    def law(self) -> FlowLaw:
        """The problem's flow law."""
        assert self.data.law is not None
        return self.data.law

    @cached_property
    def hat_gradients(self) -> FloatArray:
        """Shape (simplices, d + 1, d): the gradients of the barycentric coordinates."""
        return hat_gradients(self.submesh, slice(None))

    @cached_property
    def _entries(self) -> list[tuple[int, int]]:
        """The places (i, j) at which K or K⁻¹ can differ from zero."""
        matrices = self.data.permeability.expressions, inverse_of(self.data.permeability.expressions)
        axes = range(self.submesh.dimension)
        return [(i, j) for i in axes for j in axes if not all(matrix[i][j].equals(0) for matrix in matrices)]

    @cached_property
    def tensors(self) -> Program:
        """Evaluates those entries of K, and then of K⁻¹. The methods below take its values as `tensors`."""
        matrices = self.data.permeability.expressions, inverse_of(self.data.permeability.expressions)
        return Program([matrix[i][j] for matrix in matrices for i, j in self._entries])

    def times(self, tensors: FloatArray, field: FloatArray, inverse: bool = False) -> FloatArray:
        """K times a vector field, or K⁻¹ times it."""
        result = np.zeros(field.shape)
        count = len(self._entries)
        for entry, (i, j) in zip(tensors[count:] if inverse else tensors[:count], self._entries, strict=True):
            result[i] += entry * field[j]
        return result

    def vertex_gradients(self, nodal: FloatArray) -> FloatArray:
        """From P2 values of shape (simplices, nodes) to gradients at the vertices, of shape (d, d + 1, simplices)."""
        slopes = np.tensordot(nodal - nodal[:, :1], quadratic_slopes(np.eye(self.submesh.dimension + 1)), 1)
        return np.ascontiguousarray((slopes @ self.hat_gradients).T)

    def speeds(self, tensors: FloatArray, flux: FloatArray) -> FloatArray:
        """The speed r = |K^(-1/2) u| of a flux."""
        return np.sqrt(np.abs(dot(flux, self.times(tensors, flux, inverse=True))))

    def greatest_speeds(self, flux: FloatArray) -> FloatArray:
        """On each owned simplex, an upper limit of the speed of an affine flux of shape (d, d + 1, simplices)."""
        permeability = self.data.permeability
        owned = self.submesh.layout.owned
        metric = permeability.weakest_inverse[permeability.rows[owned]]
        flux = flux[:, :, owned]
        return np.sqrt(np.abs(np.einsum("ivn,nij,jvn->vn", flux, metric, flux)).max(axis=0))

    def least_speeds(self, gradient: FloatArray) -> FloatArray:
        """Likewise a lower limit of the speed of the law's flux for an affine gradient.

        The drive is at least the gradient's component along its own mean, which is affine too.
        """
        permeability = self.data.permeability
        owned = self.submesh.layout.owned
        gradient = gradient[:, :, owned]
        mean = gradient.mean(axis=1)
        direction = np.einsum("nij,jn->in", np.linalg.inv(permeability.weakest_inverse[permeability.rows[owned]]), mean)
        length = np.sqrt(np.abs(np.einsum("in,in->n", direction, mean)))
        components = np.einsum("ivn,in->vn", gradient, direction).min(axis=0)
        return self.law.speed(np.maximum(components, 0.0) / np.maximum(length, np.finfo(float).tiny))

    def force(self, tensors: FloatArray, flux: FloatArray, speed: FloatArray) -> FloatArray:
        """Ψ′(u) = k(r) K⁻¹u: the negative of the gradient that drives a flux u of this speed."""
        return self.law.coefficients(speed)[0] * self.times(tensors, flux, inverse=True)

    def flux_of(self, tensors: FloatArray, gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The flux -K∇p/k(r) that the law gives for a gradient ∇p, and its speed r."""
        k_gradient = self.times(tensors, gradient)
        drive = np.sqrt(np.abs(dot(k_gradient, gradient)))
        speed = self.law.speed(drive)
        return k_gradient * (-speed / np.maximum(drive, np.finfo(float).tiny)), speed

    def distance(self, tensors: FloatArray, u: FloatArray, v: FloatArray, speed: FloatArray) -> FloatArray:
        """Twice the Bregman distance Ψ(u) - Ψ(v) - Ψ′(v)·(u - v) of two fluxes. `speed` is that of v."""
        return self.law.distance(self.speeds(tensors, u), speed, self.speeds(tensors, u - v) ** 2)

    def at_rule(self, rule: FloatArray, simplices: IntArray) -> FloatArray:
        """The values of `tensors` at the same barycentric points in each of some simplices."""
        return self.tensors(rule @ self.submesh.points[self.submesh.simplices[simplices]].T, simplices)


class Tangent(NamedTuple):
    """The law linearised at a flux v: the tensor H = Ψ″(v) at each point.

    Attributes:
        fields: The law and K.
        tensors: The values of `LawFields.tensors`.
        flux: v.
        speed: Its speed r.
        across: The law's slope across the flow, k(r).
        along: Its slope along the flow, φ′(r).
    """

    fields: LawFields
    tensors: FloatArray
    flux: FloatArray
    speed: FloatArray
    across: FloatArray
    along: FloatArray

    @property
    def _direction(self) -> FloatArray:
        return self.flux / np.maximum(self.speed, np.finfo(float).tiny)

    def resistance(self, flux: FloatArray) -> FloatArray:
        """H times a flux, with H = k K⁻¹ + (φ′ - k) K⁻¹v (K⁻¹v)ᵀ/r²."""
        dual = self.fields.times(self.tensors, self._direction, inverse=True)
        isotropic = self.across * self.fields.times(self.tensors, flux, inverse=True)
        return isotropic + (self.along - self.across) * dot(dual, flux) * dual

    def conductance(self, gradient: FloatArray) -> FloatArray:
        """H⁻¹ times a gradient, with H⁻¹ = K/k + (1/φ′ - 1/k) v vᵀ/r²."""
        direction = self._direction
        isotropic = self.fields.times(self.tensors, gradient) / self.across
        return isotropic + (1 / self.along - 1 / self.across) * dot(direction, gradient) * direction
