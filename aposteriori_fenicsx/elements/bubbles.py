"""Bubble fluxes: in one simplex, a flux with a given quadratic divergence of mean zero and no flow through any side.

The paper takes the source to be constant in each cell. A bubble equilibrates the quadratic part of a source that is
not, which leaves only a higher-order remainder to Poincaré's inequality.

With the barycentric coordinates λ and the vertices xᵢ, the bubble is Σ cᵢⱼ λᵢ λⱼ (x - xᵢ). On side i the factor λᵢ
vanishes, and on the others x - xᵢ is tangent. The divergence of a term is (d + 2) λᵢ λⱼ - λⱼ - δᵢⱼ λᵢ on any simplex,
so one matrix gives the coefficients everywhere.
"""

from functools import cache

import numpy as np

from ..kernels.types import FloatArray
from ..problems.moments import barycentric_rule, quadratic_nodes

# The terms are cubic, so a rule of this degree integrates their products exactly.
_QUADRATURE_DEGREE = 6
# The terms are linearly dependent, and no bubble has a divergence with a mean, so their system is singular. Singular
# values below this share of the largest are its zeros.
_RANK_TOLERANCE = 1e-10


@cache
def bubble_coefficients(d: int) -> FloatArray:
    """The matrix from a divergence to the coefficients of its bubble of least energy on a regular simplex.

    Returns:
        Shape (nodes, (d + 1)²). The divergence's values at the P2 nodes, times this, give cᵢⱼ as entry (d + 1) j + i.
    """
    identity = np.eye(d + 1)
    nodes = quadratic_nodes(d)
    products = nodes[:, :, None] * nodes[:, None]
    divergences = ((d + 2) * products - nodes[:, :, None] * (1 + identity)).reshape(len(nodes), -1)

    # In barycentric coordinates, taken as points of a space with one more dimension, the simplex is regular.
    points, weights = barycentric_rule(d, _QUADRATURE_DEGREE)
    terms = np.einsum("qj,qi,qik->qjik", points, points, points[:, None] - identity).reshape(len(points), -1, d + 1)
    energy = np.einsum("q,qak,qbk->ab", weights, terms, terms)

    zeros = np.zeros((len(nodes), len(nodes)))
    saddle_point = np.block([[energy / energy.max(), divergences.T], [divergences, zeros]])
    return np.linalg.pinv(saddle_point, _RANK_TOLERANCE)[: len(energy), len(energy) :].T
