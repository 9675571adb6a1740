"""The data tested with quadratics: (f, φ) - <g_N, φ>."""

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..mesh.submesh import SIDE_VERTICES, Submesh
from .data import Data
from .moments import bernstein_coefficients, quadratic_mass, quadratic_means


def quadratic_loads(submesh: Submesh, data: Data) -> FloatArray:
    """Shape (local simplices, nodes): for each simplex's basis functions. Collective.

    They add up to exactly the integrals that the schemes balance, so a balanced flux leaves no residual of quadrature.
    """
    d = submesh.dimension
    owned = submesh.layout.owned
    boundary = data.boundary
    loads = np.outer(data.source_integrals[owned], quadratic_means(d))
    if data.source.variation is not None:
        loads += submesh.volumes[owned, None] * (data.source.variation @ quadratic_mass(d))
    rows = np.flatnonzero(boundary.sides // (d + 1) < len(owned))
    simplices, sides = np.divmod(boundary.sides[rows], d + 1)
    outflows = boundary.loads[rows]
    outflows[np.arange(len(rows)), SIDE_VERTICES[d][sides, 0]] += boundary.flux[rows] - outflows.sum(axis=1)
    np.subtract.at(loads, simplices, outflows)
    return submesh.layout.spread(loads)


def unresolved_loads(submesh: Submesh, data: Data, nodal: FloatArray) -> FloatArray:
    """On each owned simplex, the most by which `quadratic_loads` can be off for the φ with these nodal values.

    That is what is unresolved of f and g_N there, times the largest |φ|. A quadratic lies between its coefficients in
    the Bernstein basis. Not collective.
    """
    d = submesh.dimension
    count = submesh.owned_count
    if data.unresolved_source is None:
        return np.zeros(count)
    coefficients = bernstein_coefficients(nodal[:count], d)
    on_sides = sum_by(data.boundary.sides // (d + 1), data.boundary.unresolved, len(submesh.simplices))
    return (data.unresolved_source + on_sides)[:count] * np.abs(coefficients).max(axis=1, initial=0.0)
