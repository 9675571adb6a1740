"""Fluxes and gradients at the samples of a quadrature, and the distance between them under a flow law."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays.types import FloatArray, IntArray
from ..mesh.submesh import Submesh
from ..problems.data import Data
from ..problems.formulas.program import Program
from ..problems.laws import FlowLaw
from ..problems.moments import hat_gradients, quadratic_slopes
from ..problems.permeability import inverse_of


def dot(a: FloatArray, b: FloatArray) -> FloatArray:
    """Of two fields of shape (d, samples, n)."""
    return np.einsum("ksn,ksn->sn", a, b)


@dataclass(frozen=True, eq=False)
class LawFields:
    """A nonlinear problem on a submesh. Nothing here is collective."""

    submesh: Submesh
    data: Data

    @property
    def law(self) -> FlowLaw:
        """The problem's."""
        assert self.data.law is not None
        return self.data.law

    @cached_property
    def hats(self) -> FloatArray:
        """Shape (simplices, d + 1, d)."""
        return hat_gradients(self.submesh, slice(None))

    @cached_property
    def _entries(self) -> list[tuple[int, int]]:
        matrices = self.data.permeability.expressions, inverse_of(self.data.permeability.expressions)
        axes = range(self.submesh.dimension)
        return [(i, j) for i in axes for j in axes if not all(matrix[i][j].equals(0) for matrix in matrices)]

    @cached_property
    def tensors(self) -> Program:
        """The entries of K, and then of K⁻¹, that can differ from zero."""
        matrices = self.data.permeability.expressions, inverse_of(self.data.permeability.expressions)
        return Program([matrix[i][j] for matrix in matrices for i, j in self._entries])

    def times(self, tensors: FloatArray, field: FloatArray, inverse: bool = False) -> FloatArray:
        """K, or K⁻¹, times a field, given the values of `tensors`."""
        result = np.zeros(field.shape)
        for entry, (i, j) in zip(tensors[len(self._entries) * inverse :], self._entries, strict=False):
            result[i] += entry * field[j]
        return result

    def vertex_gradients(self, nodal: FloatArray) -> FloatArray:
        """Shape (d, d + 1, simplices): the gradient at the vertices of the quadratics with these nodal values."""
        slopes = np.tensordot(nodal - nodal[:, :1], quadratic_slopes(np.eye(self.submesh.dimension + 1)), 1)
        return np.ascontiguousarray((slopes @ self.hats).T)

    def speeds(self, tensors: FloatArray, flux: FloatArray) -> FloatArray:
        """|K^(-1/2) u|."""
        return np.sqrt(np.abs(dot(flux, self.times(tensors, flux, inverse=True))))

    def flux_of(self, tensors: FloatArray, gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The flux that the law gives for a gradient, and its speed."""
        darcy = self.times(tensors, gradient)
        drive = np.sqrt(np.abs(dot(darcy, gradient)))
        speed = self.law.speed(drive)
        return darcy * (-speed / np.maximum(drive, np.finfo(float).tiny)), speed

    def distance(self, tensors: FloatArray, u: FloatArray, v: FloatArray, speed: FloatArray) -> FloatArray:
        """Twice Ψ(u) - Ψ(v) - Ψ′(v)·(u - v), given the speed of v."""
        return self.law.distance(self.speeds(tensors, u), speed, self.speeds(tensors, u - v) ** 2)

    def at_rule(self, rule: FloatArray, simplices: IntArray) -> FloatArray:
        """The values of `tensors` at the same barycentric points in each of some simplices."""
        return self.tensors(rule @ self.submesh.points[self.submesh.simplices[simplices]].T, simplices)
