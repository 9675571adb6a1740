"""The data tested with quadratics: (f, φ) - <g_N, φ>."""

import numpy as np

from ..arrays.types import FloatArray, IntArray
from ..mesh.submesh import SIDE_VERTICES, Submesh
from .data import Data
from .formulas.expression import Expression
from .formulas.program import Program
from .moments import quadratic_basis, quadratic_mass, quadratic_means
from .quadrature import UNCONTROLLED, Pieces, corners_of, integrate


def quadratic_loads(submesh: Submesh, data: Data) -> FloatArray:
    """Shape (local simplices, nodes): for each simplex's basis functions. Collective.

    They add up to exactly the integrals that the schemes balance, so a balanced flux leaves no residual of quadrature.
    """
    d, owned, boundary = submesh.dimension, submesh.layout.owned, data.boundary
    loads = np.outer(data.source_integrals[owned], quadratic_means(d))
    if data.source.variation is not None:
        loads += submesh.volumes[owned, None] * (data.source.variation @ quadratic_mass(d))
    for index, condition in enumerate(boundary.conditions):
        if not condition.is_pressure:
            rows = np.flatnonzero((boundary.chosen == index) & (boundary.sides // (d + 1) < len(owned)))
            simplices, sides = np.divmod(boundary.sides[rows], d + 1)
            found = _moments(submesh, condition.expression, simplices, SIDE_VERTICES[d][sides], boundary.areas[rows])
            found[np.arange(len(rows)), SIDE_VERTICES[d][sides, 0]] += boundary.flux[rows] - found.sum(axis=1)
            np.subtract.at(loads, simplices, found)
    return submesh.layout.spread(loads)


def _moments(
    submesh: Submesh, expression: Expression, simplices: IntArray, vertices: IntArray, measures: FloatArray
) -> FloatArray:
    """The integrals of the expression times each simplex's basis, over its side with the given local vertices."""
    program, embedding = Program([expression]), np.eye(submesh.dimension + 1)

    def integrand(pieces: Pieces) -> FloatArray:
        values = pieces.evaluate(program, simplices[pieces.parents])
        coordinates = np.einsum("nki,ksn->isn", embedding[vertices[pieces.parents]], pieces.rule @ pieces.local_corners)
        return np.concatenate([values, values * quadratic_basis(coordinates)])

    corners = corners_of(submesh.points, submesh.simplices[simplices[:, None], vertices])
    tolerances = [1e-7] + [UNCONTROLLED] * len(quadratic_means(submesh.dimension))
    found = integrate(submesh.comm, corners, measures, integrand, tolerances, programs=[program], subject="the data")
    return found.values[:, 1:]
