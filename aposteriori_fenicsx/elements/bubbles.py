"""A flux inside one simplex, with a given quadratic divergence of mean zero and no flow through any side.

It is Σ cᵢⱼ λᵢ λⱼ (x - xᵢ): on side i the factor λᵢ vanishes, and on the others x - xᵢ is tangent. The divergence of a
term is (d + 2) λᵢ λⱼ - λⱼ - δᵢⱼ λᵢ on any simplex, so one matrix gives the coefficients everywhere.
"""

from functools import cache

import numpy as np

from ..arrays.types import FloatArray
from ..problems.moments import barycentric_rule, quadratic_nodes


@cache
def bubble_coefficients(d: int) -> FloatArray:
    """Shape (nodes, (d + 1)²): from the divergence at the nodes to the c of least energy on a regular simplex.

    Entry (d + 1) j + i is cᵢⱼ.
    """
    identity, nodes = np.eye(d + 1), quadratic_nodes(d)
    products = nodes[:, :, None] * nodes[:, None]
    divergences = ((d + 2) * products - nodes[:, :, None] * (1 + identity)).reshape(len(nodes), -1)
    # In barycentric coordinates, taken as points of a space with one more dimension, the simplex is regular.
    points, weights = barycentric_rule(d, 6)
    terms = np.einsum("qj,qi,qik->qjik", points, points, points[:, None] - identity).reshape(len(points), -1, d + 1)
    energy = np.einsum("q,qak,qbk->ab", weights, terms, terms)
    system = np.block([[energy / energy.max(), divergences.T], [divergences, np.zeros((len(nodes), len(nodes)))]])
    return np.linalg.pinv(system, 1e-10)[: len(energy), len(energy) :].T
